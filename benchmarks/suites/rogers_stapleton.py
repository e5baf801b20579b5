"""The Rogers-Stapleton walk and the closed forms on down-and-out calls, against QuantLib's binomial engine."""

import functools
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Settings
from benchmarks.quantlib_setup import TODAY, flat_process
from jaxlat import solvers
from jaxlat.benchmark.timing import Runner, race

COUNT = 2048
PEER_COUNT = 48
STEPS = 200
PEER_STEPS = 800


def sample(count: int) -> tuple[jl.Barrier, jl.BlackScholes]:
    strike, lower, vol, rate, income = np.random.default_rng(0).random((count, 5)).T
    calls = jl.Barrier(kind="call", strike=90 + 20 * strike, expiry=1.0, lower=70 + 25 * lower)
    return calls, jl.BlackScholes(spot=100.0, vol=0.1 + 0.4 * vol, rate=0.1 * rate, dividend_yield=0.1 * income)


def quantlib_calls(calls: jl.Barrier, market: jl.BlackScholes) -> np.ndarray:
    def price(i: int) -> float:
        process = flat_process(market.spot, market.vol[i], market.rate[i], market.dividend_yield[i])
        payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, calls.strike[i]), ql.EuropeanExercise(TODAY + 365)
        option = ql.BarrierOption(ql.Barrier.DownOut, calls.lower[i], 0, payoff, exercise)
        option.setPricingEngine(ql.BinomialCRRBarrierEngine(process, PEER_STEPS))
        return option.NPV()

    return np.array([price(i) for i in range(PEER_COUNT)])


def run(settings: Settings) -> Iterator[Result]:
    exact, walk = sample(COUNT), solvers.RogersStapleton(STEPS)
    runners = {
        str(walk): Runner(functools.partial(jl.price, *settings.cast(*exact), walk), COUNT),
        "Analytic()": Runner(functools.partial(jl.price, *settings.cast(*exact), solvers.Analytic()), COUNT),
        f"QuantLib at {PEER_STEPS} steps": Runner(functools.partial(quantlib_calls, *exact), PEER_COUNT),
    }
    timings = race(runners, settings.rounds)
    truth = np.asarray(jl.price(*exact, solvers.Analytic()))
    for name, timing in timings.items():
        errors = np.asarray(timing.output - truth[: len(timing.output)])
        yield Result(f"{name}: RMS error", float(np.sqrt(np.mean(errors**2))))
        yield Result(f"{name}: throughput", timing.per_second, "a second")
    ours, _, peer = timings.values()
    yield Result(f"{walk}: against QuantLib's BinomialBarrierEngine", ours.per_second / peer.per_second, "x")
    yield Result(f"{walk}: first call", ours.first_call, "s")
