"""An American option chain with a skew, quarterly dividends, a borrow cost and quotes in whole cents."""

from typing import NamedTuple

import numpy as np

import jaxlat as jl

SPOT, RATE, BORROW = 100.0, 0.04, 0.01
DIVIDENDS = jl.Dividends(times=[0.15, 0.4, 0.65, 0.9], cash=0.5)


class Chain(NamedTuple):
    options: jl.Vanilla
    """With shape (call or put, expiry, strike)."""
    bid: np.ndarray
    ask: np.ndarray


def true_vol(time: np.ndarray, spot: np.ndarray) -> np.ndarray:
    moneyness = np.tanh(np.log(spot / SPOT) / 0.4)
    return 0.22 + 0.03 * time - 0.12 * moneyness * np.exp(-time / 2) + 0.1 * moneyness**2


def generate(seed: int = 0) -> Chain:
    expiries = np.array([[0.1], [0.25], [0.5], [1.0]])
    strikes = np.round(SPOT * np.exp(np.linspace(-0.5, 0.35, 15) * np.sqrt(expiries)))
    options = jl.Vanilla(kind=[[["call"]], [["put"]]], strike=strikes, expiry=expiries, exercise="american")

    times, levels = np.linspace(0.125, 1, 8), SPOT * np.exp(np.linspace(-0.8, 0.6, 29))
    vols = true_vol(times[:, None] - 0.0625, levels)
    truth = jl.LocalVol(
        spot=SPOT, rate=RATE, dividend_yield=BORROW, dividends=DIVIDENDS, times=times, levels=levels, vols=vols
    )
    prices = np.asarray(jl.price(options, truth))
    below, above = (0.01 + 0.005 * prices) * np.random.default_rng(seed).uniform(0.5, 1.5, (2, *prices.shape))
    return Chain(options, np.floor(100 * np.maximum(prices - below, 0)) / 100, np.ceil(100 * (prices + above)) / 100)
