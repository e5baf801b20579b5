"""American options with cash dividends and curves, against QuantLib's finite differences."""

import functools
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Settings
from benchmarks.quantlib_setup import TODAY, recalculating
from jaxlat import solvers
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import KNOTS, with_dividends, worst_percent

COUNT, CHECKED, PEER_COUNT = 2048, 256, 16
PEER_GRID = (800, 800)
"""QuantLib's time and space points. Its error on this sample still exceeds that of `Auto()`, as the suite shows."""


def quantlib(options: jl.Vanilla, market: jl.BlackScholes, grid: tuple[int, int]) -> Runner:
    ql.Settings.instance().evaluationDate = TODAY
    year = ql.Actual360()

    def dates(times: np.ndarray) -> list[ql.Date]:
        return [TODAY + round(360 * time) for time in times]

    def build(i: int) -> ql.VanillaOption:
        spans, due = np.diff(KNOTS, prepend=0), market.dividends.times[i] <= options.expiry[i]
        discounts = np.exp(-np.cumsum(market.rate.values[i] * spans))
        vols = np.sqrt(np.cumsum(market.vol.values[i] ** 2 * spans) / KNOTS)
        process = ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(market.spot)),
            ql.YieldTermStructureHandle(ql.DiscountCurve([TODAY, *dates(KNOTS)], [1.0, *discounts], year)),
            ql.BlackVolTermStructureHandle(ql.BlackVarianceCurve(TODAY, dates(KNOTS), list(vols), year)),
        )
        dividends = ql.DividendVector(dates(market.dividends.times[i, due]), list(market.dividends.cash[i, due]))
        payoff = ql.PlainVanillaPayoff(int(options.sign[i]), options.strike[i])
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, *dates([options.expiry[i]])))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, *grid))
        return option

    return recalculating([build(i) for i in range(PEER_COUNT)])


def run(settings: Settings) -> Iterator[Result]:
    exact, checked = with_dividends(COUNT), with_dividends(CHECKED)
    truth = jl.price(*checked, solvers.Lattice(12_000))
    runners = {
        "jaxlat": Runner(functools.partial(jl.price, *settings.cast(*exact)), COUNT),
        "equal": quantlib(*exact, PEER_GRID),
        "coarse": quantlib(*exact, (200, 200)),
    }
    ours, equal, coarse = race(runners, min(settings.rounds, 3)).values()
    yield Result('Auto("standard"): error, 99th percentile', worst_percent(ours.output, truth), at_most=1e-3)
    fast = jl.price(*settings.cast(*checked), solvers.Auto("fast"))
    yield Result('Auto("fast"): error, 99th percentile', worst_percent(fast, truth))
    if settings.dtype == "float64":
        high = jl.price(*checked, solvers.Auto("high"))
        yield Result('Auto("high"): error, 99th percentile', worst_percent(high, truth), at_most=1e-4)
    yield Result("Throughput", ours.per_second, "a second")
    yield Result("First call", ours.first_call, "s")
    yield Result("Against QuantLib at equal error (800 by 800)", ours.per_second / equal.per_second, "x", at_least=30)
    yield Result("Against QuantLib at 200 by 200", ours.per_second / coarse.per_second, "x")
    for name, timing in (("jaxlat", ours), ("QuantLib, 800 by 800", equal), ("QuantLib, 200 by 200", coarse)):
        yield Result(f"{name}: error on QuantLib's options", worst_percent(timing.output, truth[:PEER_COUNT]))
