"""Timing, memory and the records that suites report."""

import dataclasses
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Settings:
    dtype: str = "float64"
    rounds: int = 7
    output: Path = Path("results")
    """The folder for the JSON file and any plots."""

    def cast(self, *records: Any) -> Any:
        """Contracts and models in the precision under test."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), records)


class Result(NamedTuple):
    """One measured figure, with its target if it has one."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return bool(self.value >= self.at_least)
        return None if self.at_most is None else bool(self.value <= self.at_most)


class Runner(NamedTuple):
    """A call that handles `count` options."""

    call: Callable[[], Any]
    count: int = 1


class Timing(NamedTuple):
    output: Any
    first_call: float
    """Seconds, with any compilation."""
    per_second: float
    """Options a second once warm: the median over the rounds."""


def race(runners: Mapping[str, Runner], rounds: int) -> dict[str, Timing]:
    """Time the runners in turn, round after round, so that a noisy machine treats them alike."""

    def clock(runner: Runner) -> tuple[Any, float]:
        start = time.perf_counter()
        output = jax.block_until_ready(runner.call())
        return output, time.perf_counter() - start

    first = {name: clock(runner) for name, runner in runners.items()}
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, runner in runners.items():
            time.sleep(0.02)  # lets the last runner's idle threads stop spinning
            times[name].append(clock(runner)[1])
    return {name: Timing(*first[name], runners[name].count / statistics.median(times[name])) for name in runners}


class Footprint(NamedTuple):
    seconds: float
    peak_gigabytes: float


def in_fresh_process(setup: str, statement: str, dtype: str = "float64") -> Footprint:
    """The time that the expression `statement` takes in a new interpreter, and that process's peak memory."""
    script = "\n".join(
        [
            "import time, jax, numpy as np, jaxlat as jl",
            "from jaxlat import solvers",
            "from benchmarks.harness import peak_gigabytes",
            f"jax.config.update('jax_enable_x64', {dtype == 'float64'})",
            setup,
            "start = time.perf_counter()",
            f"jax.block_until_ready({statement})",
            "print(time.perf_counter() - start, peak_gigabytes())",
        ]
    )
    root = Path(__file__).parent.parent
    done = subprocess.run([sys.executable, "-c", script], cwd=root, stdout=subprocess.PIPE, text=True, check=True)
    return Footprint(*map(float, done.stdout.split()[-2:]))


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    if (status := Path("/proc/self/status")).exists():  # unlike getrusage, this leaves out the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
