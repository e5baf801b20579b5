"""American options on two assets, against QuantLib's two-dimensional finite differences.

They are options to exchange one asset for the other. Neither lattice knows that these reduce to one asset, so
QuantLib's engine for that gives a truth that is independent of both.
"""

import functools
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Settings
from benchmarks.quantlib_setup import TODAY, flat_process
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import rainbows
from tests.support import quantlib_vanilla

COUNT = 12
GRID = 100
"""Nodes on each axis and time steps. QuantLib then still errs more than `Auto()`, so the ratio is a lower bound."""


def quantlib_puts(options: jl.Rainbow, market: jl.TwoAssets) -> np.ndarray:
    """With time scaled so that each expires in a whole year."""

    def process(asset: jl.BlackScholes, i: int) -> ql.BlackScholesMertonProcess:
        life = options.expiry[i]
        return flat_process(
            asset.spot[i], asset.vol[i] * life**0.5, asset.rate[i] * life, asset.dividend_yield[i] * life
        )

    def price(i: int) -> float:
        payoff = ql.SpreadBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, 0.0))
        option = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
        assets = (process(asset, i) for asset in market.assets)
        option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*assets, market.correlation[i], GRID, GRID, GRID))
        return option.NPV()

    return np.array([price(i) for i in range(COUNT)])


def in_one_asset(options: jl.Rainbow, market: jl.TwoAssets) -> np.ndarray:
    """In units of the second asset each is a put on the first (Margrabe 1978)."""
    first, second = market.assets
    vol = np.sqrt(first.vol**2 + second.vol**2 - 2 * market.correlation * first.vol * second.vol)
    puts = jl.Vanilla(kind="put", strike=second.spot, expiry=options.expiry)
    engine = quantlib_vanilla.fixed_point("highPrecision")
    return quantlib_vanilla.pricer(engine, puts, first.replace(vol=vol, rate=second.dividend_yield))()


def run(settings: Settings) -> Iterator[Result]:
    options, market = rainbows(COUNT, "spread")
    exact = options.replace(kind="put", strike=np.zeros(COUNT)), market.replace(correlation=0.9 * market.correlation)
    runners = {
        "jaxlat": Runner(functools.partial(jl.price, *settings.cast(*exact)), COUNT),
        "quantlib": Runner(functools.partial(quantlib_puts, *exact), COUNT),
    }
    ours, peer = race(runners, rounds=1).values()  # a round takes QuantLib several seconds
    truth = in_one_asset(*exact)
    yield Result("Auto: largest error", float(abs(ours.output - truth).max()), at_most=2e-3)
    yield Result(f"QuantLib at {GRID} points: largest error", float(abs(peer.output - truth).max()))
    yield Result("Auto: throughput", ours.per_second, "a second")
    yield Result("Auto: against QuantLib's Fd2dBlackScholesVanillaEngine", ours.per_second / peer.per_second, "x", 10)
    yield Result("Auto: first call", ours.first_call, "s")
