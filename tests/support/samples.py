"""The sample of Broadie and Detemple (1996) and their measure of error. The benchmarks use them too."""

import numpy as np

import jaxlat as jl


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


def rms_relative_error(prices: np.ndarray, truth: np.ndarray) -> float:
    """Their error measure, over the options worth 0.50 or more."""
    prices = np.asarray(prices, float)
    truth = np.asarray(truth)[: len(prices)]
    counted = truth >= 0.5
    return float(np.sqrt(np.mean((prices[counted] / truth[counted] - 1) ** 2)))


CONVERGED = jl.solvers.BoundaryIteration(nodes=24, points=32, iterations=28, price_points=128)
"""The reference for American calls and puts. The tests hold it to QuantLib's high-precision engine."""
