"""Seeded samples of options, and measures of error on them."""

from typing import TypeVar

import jax
import numpy as np

import jaxlat as jl

CONVERGED = jl.solvers.BoundaryIteration(nodes=24, points=32, iterations=28, price_points=128)
"""The reference for American calls and puts. The tests hold it to QuantLib's high-precision engine."""
Records = TypeVar("Records")
KNOTS = np.array([0.25, 0.5, 1.0, 2.0, 3.0])
"""Of the curves in `with_dividends`."""


def broadie_detemple(count: int, seed: int = 0) -> tuple[jl.Vanilla, jl.BlackScholes]:
    """American calls from the distribution of Broadie and Detemple (1996), section 4."""
    draws = np.random.default_rng(seed).random((count, 7)).T  # row by row, so a smaller sample is a prefix
    vol, horizon, expiry, spot, dividend_yield, has_rate, rate = draws
    calls = jl.Vanilla(
        kind="call",
        strike=np.full(count, 100.0),
        expiry=np.where(horizon < 0.75, 0.1 + 0.9 * expiry, 1 + 4 * expiry),
        exercise="american",
    )
    market = jl.BlackScholes(
        spot=70 + 60 * spot,
        vol=0.1 + 0.5 * vol,
        rate=np.where(has_rate < 0.8, 0.1 * rate, 0),
        dividend_yield=0.1 * dividend_yield,
    )
    return calls, market


def with_dividends(count: int, seed: int = 0) -> tuple[jl.Vanilla, jl.BlackScholes]:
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


def on_a_surface(count: int) -> tuple[jl.Vanilla, jl.LocalVol]:
    """American puts on one underlying, under a skewed local vol."""
    strike, expiry = np.random.default_rng(0).random((count, 2)).T
    times, levels = np.array([0.25, 0.5, 1.0, 2.0]), np.geomspace(50, 200, 15)
    vols = 0.25 - 0.1 * np.tanh(np.log(levels / 100) / 0.4) * np.exp(-times[:, None] / 2)
    puts = jl.Vanilla(kind="put", strike=80 + 40 * strike, expiry=0.1 + 1.9 * expiry, exercise="american")
    return puts, jl.LocalVol(spot=100.0, rate=0.04, times=times, levels=levels, vols=vols)


def down_and_out(count: int, seed: int = 0) -> tuple[jl.Barrier, jl.BlackScholes]:
    """Down-and-out calls and puts, a fifth of them 0.1% from the barrier, and half with a rebate."""
    kind, strike, expiry, close, gap, rebate, vol, rate, income = np.random.default_rng(seed).random((count, 9)).T
    options = jl.Barrier(
        kind=np.where(kind < 0.5, "call", "put"),
        strike=80 + 40 * strike,
        expiry=np.ceil(36 + 684 * expiry) / 360,
        lower=np.where(close < 0.2, 99.9, 99 - 30 * gap),
        rebate=np.where(rebate < 0.5, 0, 3.0),
    )
    return options, jl.BlackScholes(spot=100.0, vol=0.1 + 0.5 * vol, rate=0.1 * rate, dividend_yield=0.06 * income)


def rainbows(count: int, on: str = "min", seed: int = 0) -> tuple[jl.Rainbow, jl.TwoAssets]:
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


def weekly_asians(count: int, exercise: str) -> tuple[jl.Asian, jl.BlackScholes]:
    """Calls on 53 fixings. The first is the table's option at the money."""
    strikes = np.append(100.0, np.linspace(90, 110, count - 1))
    calls = jl.Asian(kind="call", strike=strikes, expiry=1.0, exercise=exercise, fixings=np.arange(53) / 52)
    return calls, jl.BlackScholes(spot=100.0, vol=0.3, rate=0.09)


def in_precision(dtype: str, records: Records) -> Records:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), records)


def bumped_vega(options: jl.Vanilla, market: jl.BlackScholes) -> np.ndarray:
    """In float64, by a difference, which needs no program beyond that of the price."""
    options, market = jax.tree.map(np.float64, (options, market))
    return np.asarray(jl.price(options, market) - jl.price(options, market.replace(vol=market.vol - 1e-6))) / 1e-6


def worst_percent(prices: np.ndarray, truth: np.ndarray) -> float:
    """The 99th percentile of the absolute error, over the options that both cover."""
    count = min(len(prices), len(truth))
    return float(np.quantile(abs(np.asarray(prices[:count], float) - np.asarray(truth[:count])), 0.99))


def rms_relative_error(prices: np.ndarray, truth: np.ndarray) -> float:
    """The measure of Broadie and Detemple (1996), over the options worth 0.50 or more."""
    prices = np.asarray(prices, float)
    truth = np.asarray(truth)[: len(prices)]
    counted = truth >= 0.5
    return float(np.sqrt(np.mean((prices[counted] / truth[counted] - 1) ** 2)))
