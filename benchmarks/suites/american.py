"""The default solver on American calls, against QuantLib's engine for the same method."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxlat as jl
from benchmarks.harness import Result, Settings
from jaxlat import solvers
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import CONVERGED, broadie_detemple, rms_relative_error
from tests.support import quantlib_vanilla as quantlib

COUNT = 32_768
LEVELS = {  # accuracy: RMS target, QuantLib's scheme, how many options it prices a round, speed target
    "fast": (3.5e-5, "fast", 2048, 25),
    "standard": (2e-6, "accurate", 512, 50),
    "high": (1e-8, "highPrecision", 32, 200),
}


def run(settings: Settings) -> Iterator[Result]:
    exact = broadie_detemple(COUNT)
    calls, market = settings.cast(*exact)
    truth = jl.greeks(*broadie_detemple(4096), CONVERGED)
    for accuracy, (rms, scheme, count, speed) in LEVELS.items():
        if accuracy == "high" and settings.dtype != "float64":
            continue
        solver = solvers.Auto(accuracy)
        runners = {
            "price": Runner(functools.partial(jl.price, calls, market, solver), COUNT),
            "greeks": Runner(functools.partial(jl.greeks, calls, market, solver), COUNT),
            "quantlib": Runner(quantlib.pricer(quantlib.fixed_point(scheme), *exact, count), count),
        }
        price, greeks, peer = race(runners, settings.rounds).values()
        name = f'Auto("{accuracy}")'
        yield Result(f"{name}: RMS relative error", rms_relative_error(price.output[:4096], truth.price), at_most=rms)
        yield Result(f"{name}: throughput", price.per_second, "a second")
        yield Result(f"{name}: against QuantLib's {scheme} scheme", price.per_second / peer.per_second, "x", speed)
        yield Result(f"QuantLib's {scheme} scheme: RMS relative error", rms_relative_error(peer.output, truth.price))
        yield Result(f"{name}: cost of all Greeks", price.per_second / greeks.per_second, "x the price", at_most=5)
        if accuracy == "standard":
            delta = abs(greeks.output.delta[:4096] - truth.delta)
            gamma = abs(greeks.output.gamma[:4096] - truth.gamma) / np.maximum(truth.gamma, 1e-12)
            yield Result(f"{name}: delta error, 99th percentile", np.quantile(delta, 0.99), at_most=2e-5)
            yield Result(f"{name}: relative gamma error, 99th percentile", np.quantile(gamma, 0.99), at_most=1e-3)
