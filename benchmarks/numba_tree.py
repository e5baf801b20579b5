"""A tuned Cox-Ross-Rubinstein tree in Numba: the baseline that a quant would write by hand."""

import numba
import numpy as np

import jaxlat as jl


def numba_crr(calls: jl.Vanilla, market: jl.BlackScholes, steps: int) -> np.ndarray:
    """American calls on the full tree, on every core."""
    return _calls(market.spot, calls.strike, calls.expiry, market.vol, market.rate, market.dividend_yield, steps)


@numba.njit(fastmath=True)
def _step(earlier: np.ndarray, values: np.ndarray, exercise: np.ndarray, rise: float, fall: float) -> None:
    """A function of its own, which is what lets the compiler vectorise it."""
    for node in range(len(earlier)):
        hold = rise * values[node + 1] + fall * values[node]
        earlier[node] = hold if hold > exercise[node] else exercise[node]


@numba.njit(parallel=True, fastmath=True)
def _calls(
    spot: np.ndarray,
    strike: np.ndarray,
    expiry: np.ndarray,
    vol: np.ndarray,
    rate: np.ndarray,
    income: np.ndarray,
    steps: int,
) -> np.ndarray:
    prices = np.empty_like(spot)
    for option in numba.prange(len(spot)):
        dt = expiry[option] / steps
        up = np.exp(vol[option] * np.sqrt(dt))
        probability = (np.exp((rate[option] - income[option]) * dt) - 1 / up) / (up - 1 / up)
        rise = spot.dtype.type(np.exp(-rate[option] * dt) * probability)
        fall = spot.dtype.type(np.exp(-rate[option] * dt) * (1 - probability))

        # Exercise values, once: a row for the even steps and one for the odd, so that each step's are contiguous.
        exercise = np.empty((2, steps + 1), spot.dtype)
        level = spot[option] / up**steps
        for node in range(steps + 1):
            exercise[0, node] = level - strike[option]
            exercise[1, node] = level * up - strike[option]
            level *= up * up

        values, earlier = np.maximum(exercise[0], spot.dtype.type(0)), np.empty(steps + 1, spot.dtype)
        for back in range(1, steps + 1):
            _step(earlier[: steps + 1 - back], values, exercise[back % 2][back // 2 :], rise, fall)
            values, earlier = earlier, values
        prices[option] = values[0]
    return prices
