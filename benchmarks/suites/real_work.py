"""Grids, chains and waiting times, against the first release through the same public calls."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxlat as jl
from benchmarks import jobs, release
from benchmarks.harness import Result, Settings
from jaxlat import solvers
from jaxlat.benchmark.workloads import bumped_vega, worst_percent

TARGETS = {
    "flat_grid": ("American puts, 41 spots by 200 strikes", 8),
    "dividend_grid": ("The same with four cash dividends", 25),
    "chain_vols": ("Implied vols of a chain with those dividends", 8),
    "standard": ('Unrelated options with four dividends, "standard"', 2.5),
    "fast": ('The same, "fast"', 4),
    "european_vols": ("262,144 European implied vols", 6),
    "one_option": ("200 warm calls on one American option", 4),
    "first_jit": ("First call of jit(price) on Americans", 2.5),
}
CONVERGED = solvers.Lattice(8192)


class Run(NamedTuple):
    first: float
    warm: float
    output: np.ndarray


def run(settings: Settings) -> Iterator[Result]:
    ours = {}
    with release.checked_out() as old:
        for job, (name, target) in TARGETS.items():
            then, ours[job] = (_run(folder, job, settings.rounds) for folder in (old, release.ROOT))
            before, now = (each.first if job == "first_jit" else each.warm for each in (then, ours[job]))
            yield Result(f"{name}: time", now, "s")
            yield Result(f"{name}: against the release", before / now, "x", at_least=target)
            if job == "flat_grid":
                yield Result(f"{name}: largest change in a price", abs(ours[job].output - then.output).max())
    for job in ("flat_grid", "dividend_grid"):
        cost = _run(release.ROOT, f"{job}_greeks", settings.rounds).warm / ours[job].warm
        yield Result(f"{TARGETS[job][0]}: cost of all Greeks", cost, "x the price", at_most=5)
    yield from _errors({job: each.output for job, each in ours.items()})


def _run(folder: Path, job: str, rounds: int) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "output.npy"
        printed = release.python(folder, "-m", "benchmarks.jobs", job, str(rounds), str(path))
        return Run(*map(float, printed.split()[-2:]), np.load(path))


def _errors(outputs: dict[str, np.ndarray]) -> Iterator[Result]:
    puts, market = jobs.grid(jobs.QUARTERLY)
    rows, columns = np.random.default_rng(0).integers(0, (41, 200), (256, 2)).T
    truth = jl.price(puts.replace(strike=puts.strike[columns]), market.replace(spot=market.spot[rows, 0]), CONVERGED)
    error = worst_percent(outputs["dividend_grid"][rows, columns], truth)
    yield Result("Dividend grid: error, 99th percentile", error, at_most=4e-4)
    truth = jax.device_get(jl.price(*jobs.unrelated(512), CONVERGED))
    for job, most in (("standard", 4e-4), ("fast", 2.5e-3)):
        yield Result(f'Unrelated, "{job}": error, 99th percentile', worst_percent(outputs[job], truth), at_most=most)
    for job, (options, market) in (("chain_vols", jobs.chain()), ("european_vols", jobs.europeans())):
        error = abs(outputs[job] - market.vol)[bumped_vega(options, market) > 0.01].max()
        yield Result(f"{TARGETS[job][0]}: worst round trip where vega > 0.01", error)
