"""What float32 costs in accuracy for each family of solvers, and what it gains in speed."""

import functools
from collections.abc import Iterator

import jaxlat as jl
from benchmarks.harness import Result, Settings, with_spot_greeks
from jaxlat import solvers
from jaxlat.benchmark.families import FAMILIES
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import CONVERGED, broadie_detemple, rms_relative_error, worst_percent

PRECISIONS = Settings("float32"), Settings("float64")
COUNTS = {"american_asian": 8, "two_assets": 8}
"""For the slow families; the others take 256 options."""


def run(settings: Settings) -> Iterator[Result]:
    book = broadie_detemple(32_768)
    truth = jl.price(*broadie_detemple(4096), CONVERGED)
    for solver, target in ((solvers.Auto(), 1.6), (solvers.Binomial(256), None)):
        runners = {each.dtype: Runner(functools.partial(jl.price, *each.cast(*book), solver)) for each in PRECISIONS}
        single, double = race(runners, settings.rounds).values()
        yield Result(f"{solver}: float32 against float64", single.per_second / double.per_second, "x", target)
        error = rms_relative_error(single.output[:4096], truth)
        yield Result(f"{solver}: RMS relative error in float32", error, at_most=1e-4 if target else None)

    for name, family in FAMILIES.items():
        book = family.sample(COUNTS.get(name, 256))
        results = [with_spot_greeks(*each.cast(*book), family.usual_solver) for each in PRECISIONS]
        for greek, *pair in zip(("price", "delta", "gamma"), *results, strict=True):
            yield Result(f"{name}: {greek} against float64, 99th percentile", worst_percent(*pair))
