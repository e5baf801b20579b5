"""The lattice engine on American calls, against QuantLib's tree and a tuned Numba one."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxlat as jl
from benchmarks.harness import Result, Settings, in_fresh_process
from benchmarks.numba_tree import numba_crr
from jaxlat import solvers
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import CONVERGED, broadie_detemple, rms_relative_error
from tests.support import quantlib_vanilla as quantlib

COUNT = 8192
BOOK = "from jaxlat.benchmark.workloads import broadie_detemple; calls, market = broadie_detemple({})"


def run(settings: Settings) -> Iterator[Result]:
    exact = broadie_detemple(COUNT)
    calls, market = settings.cast(*exact)
    truth = jl.greeks(*exact, CONVERGED)

    def ours(verb: object, solver: solvers.Solver) -> Runner:
        return Runner(functools.partial(verb, calls, market, solver), COUNT)

    runners = {
        "CRR 256": ours(jl.price, solvers.Binomial(256)),
        "Numba 256": Runner(functools.partial(numba_crr, calls, market, 256), COUNT),
        "QuantLib 256": Runner(quantlib.pricer(quantlib.binomial(256), *exact, 256), 256),
        "Lattice 64": ours(jl.price, solvers.Lattice(64)),
        "BBSR 256": ours(jl.price, solvers.BBSR(256)),
        "CRR 1,024": ours(jl.price, solvers.Binomial(1024)),
        "Numba 1,024": Runner(functools.partial(numba_crr, calls, market, 1024), COUNT),
        "CRR 256 Greeks": ours(jl.greeks, solvers.Binomial(256)),
        "BBSR 256 Greeks": ours(jl.greeks, solvers.BBSR(256)),
    }
    timings = race(runners, settings.rounds)

    def ratio(first: str, second: str) -> float:
        return timings[first].per_second / timings[second].per_second

    for name, timing in timings.items():
        if "Greeks" not in name:
            error = rms_relative_error(timing.output, truth.price)
            yield Result(f"{name}, RMS error {error:.1e}", timing.per_second, "a second")
    yield Result("CRR 256 against QuantLib", ratio("CRR 256", "QuantLib 256"), "x", 50)
    yield Result("CRR 256 against Numba", ratio("CRR 256", "Numba 256"), "x", 2)
    yield Result("CRR 1,024 against Numba", ratio("CRR 1,024", "Numba 1,024"), "x", 4.5)
    yield Result("Lattice 64: RMS error", rms_relative_error(timings["Lattice 64"].output, truth.price), at_most=1e-4)
    yield Result("Lattice 64 against Numba 256", ratio("Lattice 64", "Numba 256"), "x", 1)
    for name in ("CRR 256", "BBSR 256"):
        yield Result(f"{name}: cost of all Greeks", ratio(name, f"{name} Greeks"), "x the price", at_most=6)

    greeks = timings["BBSR 256 Greeks"].output
    yield Result("BBSR 256: largest delta error", np.max(abs(greeks.delta - truth.delta)), at_most=2e-3)
    yield Result(
        "BBSR 256: delta error, 95th percentile", np.quantile(abs(greeks.delta - truth.delta), 0.95), at_most=2e-4
    )
    for name, target in (("gamma", 2e-3), ("vega", 5e-3), ("rho", 5e-3), ("theta", 5e-3)):
        found, true = getattr(greeks, name), getattr(truth, name)
        error = np.quantile(abs(found - true) / np.maximum(abs(true), 1e-12), 0.95)
        yield Result(f"BBSR 256: relative {name} error, 95th percentile", error, at_most=target)

    yield from _at_scale(settings)


def _at_scale(settings: Settings) -> Iterator[Result]:
    call = "jl.price(calls, market, solvers.Binomial(256))"
    small, large = (in_fresh_process(f"{BOOK.format(n)}; {call}", call, settings.dtype) for n in (100_000, 1_000_000))
    yield Result("CRR 256: 1,000,000 options against 100,000", large.seconds / small.seconds, "x the time")
    yield Result("CRR 256: peak memory for 1,000,000 options", large.peak_gigabytes, "GB", at_most=1.5)
    total = "lambda market: jl.price(calls, market, solvers.Binomial(512)).sum()"
    gradient = in_fresh_process(BOOK.format(100_000), f"jax.grad({total})(market)", settings.dtype)
    yield Result("CRR 512: peak memory for the gradient of 100,000", gradient.peak_gigabytes, "GB", at_most=2)
