"""Implied vols, against the fastest ways to get them elsewhere."""

import functools
import importlib.util
from collections.abc import Callable, Iterator

import fast_vollib
import jax
import numpy as np
import QuantLib as ql
from fast_vollib.jackel.jackel_iv import jackel_iv_black
from scipy import optimize

import jaxlat as jl
from benchmarks import jobs
from benchmarks.harness import Result, Settings
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import broadie_detemple, bumped_vega
from tests.support import quantlib_vanilla as quantlib

PEER_COUNT = 256


def run(settings: Settings) -> Iterator[Result]:
    yield from _europeans(settings)
    yield from _americans(settings)


def _europeans(settings: Settings) -> Iterator[Result]:
    options, market = jobs.europeans()
    quotes, count = np.asarray(jl.price(options, market)), options.shape[0]
    calls, strike, expiry = np.asarray(options.is_call), options.strike, options.expiry
    growth, forward = np.exp(market.rate * expiry), market.spot * np.exp((market.rate - market.dividend_yield) * expiry)
    terms = quotes, market.spot, strike, expiry, market.rate, np.where(calls, "c", "p"), market.dividend_yield
    book = settings.cast(options, market, quotes)
    runners = {
        "jaxlat": lambda: jl.implied_vol(*book).vol,
        "fast-vollib, Jäckel's method": lambda: jackel_iv_black(quotes * growth, forward, strike, expiry, calls),
        "fast-vollib on JAX": lambda: fast_vollib.fast_implied_volatility(
            *terms, model="black_scholes_merton", return_as="numpy", backend="jax"
        ),
    }
    if importlib.util.find_spec("py_vollib_vectorized"):
        vollib = importlib.import_module("py_vollib_vectorized").vectorized_implied_volatility
        runners["py_vollib_vectorized"] = lambda: vollib(*terms, model="black_scholes_merton", return_as="numpy")
    timings = race({name: Runner(call, count) for name, call in runners.items()}, settings.rounds)
    sensitive = bumped_vega(options, market) > 0.01
    for name, timing in timings.items():
        yield Result(f"European, {name}", timing.per_second, "a second")
        yield Result(
            f"European, {name}: worst error where vega > 0.01", abs(timing.output - market.vol)[sensitive].max()
        )


def _americans(settings: Settings) -> Iterator[Result]:
    options, market = broadie_detemple(32_768)
    quotes, vega = np.asarray(jl.price(options, market)), bumped_vega(options, market)
    book, rows = settings.cast(options, market, quotes), np.flatnonzero(vega > 1)[:PEER_COUNT]
    runners = {
        "implied": Runner(lambda: jl.implied_vol(*book).vol, len(quotes)),
        "price": Runner(functools.partial(jl.price, *book[:2]), len(quotes)),
        "peer": Runner(_secant_search(*jax.tree.map(lambda x: x[rows], (options, market, quotes))), PEER_COUNT),
    }
    ours, prices, peer = race(runners, settings.rounds).values()
    yield Result("American", ours.per_second, "a second")
    yield Result("American: cost against pricing", prices.per_second / ours.per_second, "x", at_most=5)
    error = abs(ours.output - market.vol)[vega > 0.01].max()
    yield Result("American: worst round trip where vega > 0.01", error, at_most=1e-8)
    yield Result("American: against a secant search on QuantLib's QdFp engine", ours.per_second / peer.per_second, "x")
    yield Result("That search: median error", np.nanmedian(abs(peer.output - market.vol[rows])))


def _secant_search(calls: jl.Vanilla, market: jl.BlackScholes, quotes: np.ndarray) -> Callable[[], np.ndarray]:
    """From the European implied vol, with the "accurate" scheme, which errs a little more than `Auto()`."""
    price, rows = quantlib.unit_pricer(quantlib.fixed_point("accurate")), quantlib.rescaled(calls, market)

    def deviation(
        quote: float, strike: float, is_call: bool, spot: float, rate: float, income: float, _: float
    ) -> float:
        start = ql.blackFormulaImpliedStdDev(1, 1.0, spot * np.exp(rate - income), quote / strike, np.exp(-rate))

        def miss(x: float) -> float:
            return strike * price(is_call, spot, rate, income, abs(x)) - quote

        return optimize.root_scalar(miss, x0=start, x1=0.98 * start, xtol=1e-5, method="secant").root

    return lambda: (
        np.array([deviation(quote, *row) for quote, row in zip(quotes, rows, strict=True)]) / calls.expiry**0.5
    )
