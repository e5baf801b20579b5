"""A chain like an index's: 10% at the money, wings far above it, and penny quotes. No pricer of jaxlat's makes it."""

import numpy as np
from scipy.special import ndtr

import jaxlat as jl

MARKET = jl.BlackScholes(spot=500.0, vol=0.0, rate=0.04)


def chain(expiries=(0.02, 0.05, 0.1), strikes=40, seed=0):
    """Out-of-the-money Europeans, their bids and their asks, under a lognormal mixture with a small crash."""
    expiry = np.repeat(expiries, strikes)
    forward = 500 * np.exp(0.04 * expiry)
    strike = forward * np.exp(0.1 * np.sqrt(expiry) * np.tile(np.sinh(np.linspace(-3, 1.7, strikes)), len(expiries)))
    sign, price = np.where(strike > forward, 1, -1), 0
    for share, vol, drift in ((0.8, 0.08, 0.02), (0.185, 0.16, -0.06), (0.015, 0.7, -0.3267)):
        mean, deviation = forward * (1 + drift * np.sqrt(expiry)), vol * np.sqrt(expiry)
        above = np.log(mean / strike) / deviation + deviation / 2
        value = sign * (mean * ndtr(sign * above) - strike * ndtr(sign * (above - deviation)))
        price = price + share * np.exp(-0.04 * expiry) * value
    below, over = (0.002 + 0.003 * price) * np.random.default_rng(seed).uniform(0.5, 1.5, (2, len(price)))
    options = jl.Vanilla(kind=np.where(sign > 0, "call", "put"), strike=strike, expiry=expiry)
    return options, np.floor(100 * np.maximum(price - below, 0)) / 100, np.ceil(100 * (price + over)) / 100
