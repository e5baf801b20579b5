"""American options on the minimum of two assets, against QuantLib's two-dimensional finite differences."""

import functools
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Runner, Settings, race
from benchmarks.quantlib_setup import TODAY, flat_process
from benchmarks.workloads import rainbows
from jaxlat import solvers

COUNT = 12
PEER_COUNT = 3
GRID = 200
"""Nodes on each axis and time steps. QuantLib then still errs more than `Auto()`, so the ratio is a lower bound."""


def quantlib_puts(options: jl.Rainbow, market: jl.TwoAssets) -> np.ndarray:
    """The first few options, with time scaled so that each expires in a whole year."""

    def process(asset: jl.BlackScholes, i: int) -> ql.BlackScholesMertonProcess:
        life = options.expiry[i]
        return flat_process(
            asset.spot[i], asset.vol[i] * life**0.5, asset.rate[i] * life, asset.dividend_yield[i] * life
        )

    def price(i: int) -> float:
        payoff = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, options.strike[i]))
        option = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
        assets = (process(asset, i) for asset in market.assets)
        option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*assets, market.correlation[i], GRID, GRID, GRID))
        return option.NPV()

    return np.array([price(i) for i in range(PEER_COUNT)])


def run(settings: Settings) -> Iterator[Result]:
    exact = rainbows(COUNT)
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
