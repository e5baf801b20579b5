"""Launches, host synchronisations and bytes moved by 65,536 options in float32, compiled for an H100.

These are counts, not times. The suite fails if one exceeds its budget, which gpu_programs.csv gives. `--rows` picks
families or calls.
"""

import csv
import functools
import importlib.util
import multiprocessing
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxlat as jl
from benchmarks import jobs
from benchmarks.gpu import calls
from benchmarks.gpu.hlo import Counts
from benchmarks.harness import Result, Settings
from jaxlat.batching import CPU
from jaxlat.benchmark.families import FAMILIES, Family

COUNT = 65_536
FIGURES = "launches", "synchronisations", "GB"


def _under_heston(count: int, exercise: str) -> tuple[jl.Vanilla, jl.Heston]:
    """Each option has its own parameters, so that none shares work."""
    options, model = jobs.under_heston(count)
    return options.replace(exercise=exercise), model


_SAMPLES = {
    "four_dividends": jobs.unrelated,
    "heston_european": functools.partial(_under_heston, exercise="european"),
    "heston_american": functools.partial(_under_heston, exercise="american"),
}
BOOKS = FAMILIES | {
    name: Family(sample, jl.solvers.Auto, ("standard",), jl.solvers.Auto("high")) for name, sample in _SAMPLES.items()
}


def run(settings: Settings) -> Iterator[Result]:
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        raise SystemExit('gpu_programs needs a CUDA 13 toolkit and: pip install -e ".[gpu-programs]"')
    with Path(__file__).with_suffix(".csv").open() as file:
        budgets = [row for row in csv.DictReader(file) if {row["family"], row["call"]} & set(settings.rows or BOOKS)]
    over = []
    with multiprocessing.get_context("spawn").Pool(min(CPU.workers(), 4), maxtasksperchild=4) as pool:
        for budget, found in zip(budgets, pool.imap(_count, budgets), strict=True):
            for result in _results(budget, *found):
                yield result
                over += [result.name] * (not result.met)
    if over:
        raise SystemExit(f"Over budget: {'; '.join(over)}")


def _results(budget: dict[str, str], usual: Counts, with_rare: Counts | None = None) -> Iterator[Result]:
    name = f"{budget['family']}, {budget['call']}"
    for figure, value in zip(FIGURES, (usual.launches, usual.synchronisations, usual.bytes / 1e9), strict=True):
        yield Result(f"{name}: {figure}", value, at_most=float(budget[figure]))
    if with_rare is not None:
        yield Result(f"{name}, if one option has two boundaries: GB", with_rare.bytes / usual.bytes, "x", at_most=3)


def _count(row: dict[str, str]) -> list[Counts]:
    family = BOOKS[row["family"]]
    (options, market), solver = Settings("float32").cast(*family.sample(COUNT)), family.usual_solver
    if row["call"] != "price under jit":
        return [calls.plain_call(getattr(jl, row["call"]), options, market, solver)]
    compiled, markets = calls.Compiled(jax.tree_util.Partial(jl.price, solver=solver), options, market), [market]
    if row["family"] == "american":
        rate, income = np.array(market.rate), np.array(market.dividend_yield)
        rate[0], income[0] = -0.03, -0.01
        markets.append(market.replace(rate=rate, dividend_yield=income))
    return [compiled.count(options, each) for each in markets]
