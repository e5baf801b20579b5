"""American options on the minimum of two assets, against QuantLib's two-dimensional finite differences."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Runner, Settings, race
from jaxlat import solvers

COUNT = 12
PEER_COUNT = 3
GRID = 200
"""Nodes on each axis and time steps: about what QuantLib needs for an error of 2e-3 on a put."""


def sample(count: int, on: str = "min", seed: int = 0) -> tuple[jl.Rainbow, jl.TwoAssets]:
    """The first half are puts. A sixth of the correlations are exactly 1 or -1."""
    strike, expiry, rate, correlation, *draws = np.random.default_rng(seed).random((count, 10)).T
    first, second = (
        jl.BlackScholes(spot=80 + 40 * spot, vol=0.05 + 0.55 * vol, rate=0.1 * rate, dividend_yield=0.1 * income)
        for spot, vol, income in (draws[:3], draws[3:])
    )
    options = jl.Rainbow(
        on=on,
        kind=np.where(np.arange(count) < count / 2, "put", "call"),
        strike=20 * strike + (-10 if on == "spread" else 90),
        expiry=0.1 + 2.9 * expiry**2,
        exercise="american",
    )
    return options, jl.TwoAssets(first=first, second=second, correlation=np.clip(2.4 * correlation - 1.2, -1, 1))


def quantlib_puts(options: jl.Rainbow, market: jl.TwoAssets) -> np.ndarray:
    """The first few options, with time scaled so that each expires in a whole year."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()

    def process(asset: jl.BlackScholes, i: int) -> ql.BlackScholesMertonProcess:
        expiry = options.expiry[i]
        curves = (ql.FlatForward(today, x[i] * expiry, days) for x in (asset.dividend_yield, asset.rate))
        vol = ql.BlackConstantVol(today, ql.NullCalendar(), asset.vol[i] * expiry**0.5, days)
        spot = ql.QuoteHandle(ql.SimpleQuote(asset.spot[i]))
        handles = *map(ql.YieldTermStructureHandle, curves), ql.BlackVolTermStructureHandle(vol)
        return ql.BlackScholesMertonProcess(spot, *handles)

    def price(i: int) -> float:
        payoff = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, options.strike[i]))
        option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 365))
        assets = (process(asset, i) for asset in market.assets)
        option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*assets, market.correlation[i], GRID, GRID, GRID))
        return option.NPV()

    return np.array([price(i) for i in range(PEER_COUNT)])


def run(settings: Settings) -> Iterator[Result]:
    exact = sample(COUNT)
    runners = {
        "jaxlat": Runner(functools.partial(jl.price, *settings.cast(*exact)), COUNT),
        "quantlib": Runner(functools.partial(quantlib_puts, *exact), PEER_COUNT),
    }
    ours, peer = race(runners, rounds=1).values()  # a round takes QuantLib several seconds
    truth = np.asarray(jl.price(*exact, solvers.Auto("high")))
    yield Result('Auto: largest error against "high"', float(abs(ours.output - truth).max()), at_most=2e-3)
    yield Result(f"QuantLib at {GRID} points: largest error", float(abs(peer.output - truth[:PEER_COUNT]).max()))
    yield Result("Auto: throughput", ours.per_second, "a second")
    yield Result("Auto: against QuantLib's Fd2dBlackScholesVanillaEngine", ours.per_second / peer.per_second, "x", 10)
    yield Result("Auto: first call", ours.first_call, "s")

    single, double = (jl.greeks(*jax.tree.map(t, exact), solvers.Auto("fast")) for t in (np.float32, np.float64))
    for name, rough, precise in zip(("price", "delta", "gamma"), single, double, strict=False):
        yield Result(f'Auto("fast"): largest float32 error in {name}', float(abs(rough - precise).max()))
