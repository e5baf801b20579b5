"""Asian options: Klassen's (2001) weekly average of Table 9, beside QuantLib's engines."""

from collections.abc import Callable, Iterator

import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Settings, in_fresh_process
from benchmarks.quantlib_setup import TODAY, flat_process
from jaxlat import solvers
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import weekly_asians

CONVERGED = 8.80151031
"""The European call struck at 100, from Vecer's equation on extrapolated grids."""
CLOSE = 3e-3
"""The race is against the fastest of QuantLib's engines that errs by less than this."""


def quantlib_engines() -> dict[str, Callable[[], float]]:
    process = flat_process(100.0, 0.3, 0.09, 0.0, ql.Actual364())
    dates = [TODAY + 7 * week for week in range(1, 53)]

    def pricer(engine: ql.PricingEngine) -> Callable[[], float]:
        def price() -> float:
            payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(dates[-1])
            option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 100.0, 1, dates, payoff, exercise)
            option.setPricingEngine(engine)
            return option.NPV()

        return price

    engines = {
        "QuantLib Turnbull-Wakeman": ql.TurnbullWakemanAsianEngine(process),
        "QuantLib finite differences": ql.FdBlackScholesAsianEngine(process, 208, 400, 200),
        "QuantLib Choi, capped at 16,384 points": ql.ChoiAsianEngine(process, 15, 2**14),
        "QuantLib Monte Carlo, 32,768 paths": ql.MCDiscreteArithmeticAPEngine(
            process, "lowdiscrepancy", True, requiredSamples=2**15
        ),
    }
    return {name: pricer(engine) for name, engine in engines.items()}


def run(settings: Settings) -> Iterator[Result]:
    yield from _speed(settings)
    yield from _memory(settings)


def _speed(settings: Settings) -> Iterator[Result]:
    def ours(count: int, exercise: str, solver: solvers.Solver | None = None) -> Runner:
        batch = settings.cast(*weekly_asians(count, exercise))
        return Runner(lambda: jl.price(*batch, solver), count)

    runners = {name: Runner(call) for name, call in quantlib_engines().items()}
    runners |= {
        "European": ours(256, "european"),
        "American": ours(16, "american"),
        "AverageTree": ours(4, "european", solvers.AverageTree(104, "R1", spacing=0.02)),
        "Curran": ours(4096, "european", solvers.Curran()),
    }
    timings = race(runners, min(settings.rounds, 3))
    for name, timing in timings.items():
        yield Result(f"{name}: speed", timing.per_second, "options/s")
        if name != "American":
            limit = 1e-4 if name == "European" and settings.dtype == "float64" else None
            yield Result(f"{name}: error", abs(float(np.ravel(timing.output)[0]) - CONVERGED), at_most=limit)
    close = {name: x for name, x in timings.items() if "QuantLib" in name and abs(x.output - CONVERGED) < CLOSE}
    peer = max(close, key=lambda name: close[name].per_second)
    yield Result(f"European over {peer}", timings["European"].per_second / close[peer].per_second, "x")
    for name, target in (("European", 500), ("American", 10)):
        ratio = timings[name].per_second / timings["QuantLib finite differences"].per_second
        yield Result(f"{name} over QuantLib finite differences, on the European", ratio, "x", at_least=target)


def _memory(settings: Settings) -> Iterator[Result]:
    setup = """
calls = jl.Asian(kind="call", strike=np.linspace(90, 110, 1000), expiry=1.0, exercise="american")
def total(spot, vol):
    return jl.price(calls, jl.BlackScholes(spot=spot, vol=vol, rate=0.09)).sum()
"""
    used = in_fresh_process(setup, "jax.value_and_grad(total, (0, 1))(100.0, 0.3)", settings.dtype)
    yield Result("1,000 American Asians and their gradient: peak memory", used.peak_gigabytes, "GB", at_most=2)
    yield Result("1,000 American Asians and their gradient: time", used.seconds, "s")
