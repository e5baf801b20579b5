"""American options with cash dividends and curves, against QuantLib's finite differences."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Runner, Settings, race
from jaxlat import solvers

COUNT, CHECKED, PEER_COUNT = 2048, 256, 16
PEER_GRID = (800, 800)
"""QuantLib's time and space points. Its error on this sample still exceeds that of `Auto()`, as the suite shows."""
KNOTS = np.array([0.25, 0.5, 1.0, 2.0, 3.0])


def sample(count: int, seed: int = 0) -> tuple[jl.Vanilla, jl.BlackScholes]:
    """American calls and puts of up to three years, with quarterly cash dividends and curves of rate and vol."""
    draws = np.random.default_rng(seed).random((count, 9)).T[..., None]  # row by row, so a smaller sample is a prefix
    kind, strike, expiry, vol, vol_slope, rate, rate_slope, first, cash = draws
    # Dates fall on whole days of a 360-day year, which QuantLib can express exactly.
    days, first_day = np.ceil(30 + 1050 * expiry[:, 0]), np.ceil(90 * first)
    slope = np.linspace(-1, 1, len(KNOTS))
    options = jl.Vanilla(
        kind=np.where(kind[:, 0] < 0.5, "call", "put"),
        strike=80 + 40 * strike[:, 0],
        expiry=days / 360,
        exercise="american",
    )
    market = jl.BlackScholes(
        spot=100.0,
        vol=jl.Curve(times=KNOTS, values=(0.15 + 0.35 * vol) * (1 + 0.4 * (vol_slope - 0.5) * slope)),
        rate=jl.Curve(times=KNOTS, values=0.01 + 0.07 * rate + 0.02 * (rate_slope - 0.5) * slope),
        dividends=jl.Dividends(times=(first_day + 90 * np.arange(12)) / 360, cash=0.1 + 1.4 * cash),
    )
    return options, market


def quantlib(options: jl.Vanilla, market: jl.BlackScholes, grid: tuple[int, int]) -> Runner:
    """The options are built beforehand, so only the engine is timed."""
    today, year = ql.Date(4, 1, 2027), ql.Actual360()
    ql.Settings.instance().evaluationDate = today

    def dates(times: np.ndarray) -> list[ql.Date]:
        return [today + round(360 * time) for time in times]

    def build(i: int) -> ql.VanillaOption:
        spans, due = np.diff(KNOTS, prepend=0), market.dividends.times[i] <= options.expiry[i]
        discounts = np.exp(-np.cumsum(market.rate.values[i] * spans))
        vols = np.sqrt(np.cumsum(market.vol.values[i] ** 2 * spans) / KNOTS)
        process = ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(market.spot)),
            ql.YieldTermStructureHandle(ql.DiscountCurve([today, *dates(KNOTS)], [1.0, *discounts], year)),
            ql.BlackVolTermStructureHandle(ql.BlackVarianceCurve(today, dates(KNOTS), list(vols), year)),
        )
        dividends = ql.DividendVector(dates(market.dividends.times[i, due]), list(market.dividends.cash[i, due]))
        payoff = ql.PlainVanillaPayoff(int(options.sign[i]), options.strike[i])
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, *dates([options.expiry[i]])))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, *grid))
        return option

    return recalculating([build(i) for i in range(PEER_COUNT)])


def recalculating(instruments: list[ql.Instrument]) -> Runner:
    return Runner(lambda: np.array([each.recalculate() or each.NPV() for each in instruments]), len(instruments))


def worst_percent(prices: np.ndarray, truth: np.ndarray) -> float:
    """The 99th percentile of the absolute error, over the options that both cover."""
    count = min(len(prices), len(truth))
    return float(np.quantile(abs(np.asarray(prices[:count], float) - np.asarray(truth[:count])), 0.99))


def with_spot_greeks(options: jl.Vanilla, market: jl.BlackScholes, solver: solvers.Solver) -> list[np.ndarray]:
    """Price, delta and gamma, which compile faster than all the Greeks."""
    spot = np.broadcast_to(market.spot, np.broadcast_shapes(options.shape, market.shape))
    ones = np.ones_like(spot)

    def with_delta(spot: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda x: jl.price(options, market.replace(spot=x), solver), (spot,), (ones,))

    (price, delta), (_, gamma) = jax.jvp(with_delta, (spot,), (ones,))
    return [np.asarray(x) for x in (price, delta, gamma)]


def narrow_precision(options: jl.Vanilla, market: jl.BlackScholes, solver: solvers.Solver) -> Iterator[Result]:
    results = [with_spot_greeks(*Settings(dtype).cast(options, market), solver) for dtype in ("float32", "float64")]
    for name, *pair in zip(("price", "delta", "gamma"), *results, strict=True):
        yield Result(f"float32 against float64: {name}, 99th percentile", worst_percent(*pair))


def run(settings: Settings) -> Iterator[Result]:
    exact, checked = sample(COUNT), sample(CHECKED)
    truth = jl.price(*checked, solvers.Lattice(12_000))
    runners = {
        "jaxlat": Runner(functools.partial(jl.price, *settings.cast(*exact)), COUNT),
        "equal": quantlib(*exact, PEER_GRID),
        "coarse": quantlib(*exact, (200, 200)),
    }
    ours, equal, coarse = race(runners, min(settings.rounds, 3)).values()
    yield Result('Auto("standard"): error, 99th percentile', worst_percent(ours.output, truth), at_most=1e-3)
    if settings.dtype == "float64":
        high = jl.price(*checked, solvers.Auto("high"))
        yield Result('Auto("high"): error, 99th percentile', worst_percent(high, truth), at_most=1e-4)
    yield Result("Throughput", ours.per_second, "a second")
    yield Result("First call", ours.first_call, "s")
    yield Result("Against QuantLib at equal error (800 by 800)", ours.per_second / equal.per_second, "x", at_least=30)
    yield Result("Against QuantLib at 200 by 200", ours.per_second / coarse.per_second, "x")
    for name, timing in (("jaxlat", ours), ("QuantLib, 800 by 800", equal), ("QuantLib, 200 by 200", coarse)):
        yield Result(f"{name}: error on QuantLib's options", worst_percent(timing.output, truth[:PEER_COUNT]))
    yield from narrow_precision(checked[0].replace(kind="put"), checked[1], solvers.Auto())
