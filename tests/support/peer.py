"""Converged American prices and Greeks from QuantLib."""

import numpy as np

from tests.support import quantlib_vanilla


def american(options, market, scheme="highPrecision"):
    return quantlib_vanilla.pricer(quantlib_vanilla.fixed_point(scheme), options, market)()


def difference(options, market, field, bump):
    """The first and second derivatives in one of the market's fields, by five-point differences."""
    low2, low, middle, high, high2 = (
        american(options, market.replace(**{field: getattr(market, field) + k * np.asarray(bump)}))
        for k in range(-2, 3)
    )
    return (8 * (high - low) - high2 + low2) / (12 * bump), (16 * (high + low) - high2 - low2 - 30 * middle) / (
        12 * bump**2
    )
