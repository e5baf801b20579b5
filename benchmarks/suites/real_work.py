"""Grids, chains and waiting times, against the first release through the same public calls."""

import subprocess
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
_LEAST_TURN = 0.2
"""Seconds. A quicker job is repeated."""


class Run(NamedTuple):
    first: float
    warm: float
    output: np.ndarray


def run(settings: Settings) -> Iterator[Result]:
    outputs = {}
    with release.checked_out() as old:
        for job, (name, target) in TARGETS.items():
            runs = [(old, job), (release.ROOT, job)] + [(release.ROOT, f"{job}_greeks")] * job.endswith("grid")
            then, now, *greeks = race(runs, settings.rounds)
            before, after, outputs[job] = then.warm, now.warm, now.output
            if job == "first_jit":
                firsts = [[then.first, now.first], *([each.first for each in race(runs, 1)] for _ in range(2))]
                before, after = np.median(firsts, axis=0)
            yield Result(f"{name}: time", after, "s")
            yield Result(f"{name}: against the release", before / after, "x", at_least=target)
            yield from (Result(f"{name}: cost of all Greeks", x.warm / after, "x the price", at_most=5) for x in greeks)
            if job == "flat_grid":
                yield Result(f"{name}: largest change in a price", abs(now.output - then.output).max())
    yield from _errors(outputs)


def race(runs: list[tuple[Path, str]], rounds: int) -> list[Run]:
    """Each job in a process of its own, on the package in a folder. They take turns, as the machine's speed drifts."""

    def clock(process: subprocess.Popen) -> float:
        print(file=process.stdin)
        return float(process.stdout.readline())

    def turn(process: subprocess.Popen) -> list[float]:
        times = [clock(process)]
        while sum(times) < _LEAST_TURN:
            times.append(clock(process))
        return times

    with tempfile.TemporaryDirectory() as scratch:
        paths, processes, firsts = [Path(scratch, f"{i}.npy") for i in range(len(runs))], [], []
        for (folder, job), path in zip(runs, paths, strict=True):
            processes.append(release.start(folder, "-m", "benchmarks.jobs", job, str(path)))
            firsts.append(clock(processes[-1]))
        turns = [list(map(turn, processes)) for _ in range(rounds)]
        for process in processes:
            release.finish(process)
        warm = [np.median(np.concatenate(times)) for times in zip(*turns, strict=True)]
        return list(map(Run, firsts, warm, map(np.load, paths)))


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
