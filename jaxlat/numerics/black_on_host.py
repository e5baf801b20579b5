"""Black's (1976) formula in NumPy, for first guesses and rough slopes, which should not wait for a compiler.

Strikes `x` and values are undiscounted and in units of the forward. A `deviation` is vol * sqrt(expiry).
"""

import numpy as np
import scipy
from numpy.typing import NDArray

_DEVIATIONS = (1e-6, 30.0)


def intrinsic(x: NDArray, is_call: NDArray) -> NDArray:
    return np.maximum(np.where(is_call, 1 - x, x - 1), 0)


def time_value(x: NDArray, deviation: NDArray) -> NDArray:
    """The value of the option that is out of the money."""
    side, above = np.where(x > 1, 1, -1), deviation / 2 - np.log(x) / deviation
    return side * (scipy.special.ndtr(side * above) - x * scipy.special.ndtr(side * (above - deviation)))


def slopes(x: NDArray, deviation: NDArray, is_call: NDArray) -> tuple[NDArray, NDArray]:
    """The option's derivatives in the forward and in the deviation."""
    above = deviation / 2 - np.log(x) / deviation
    return scipy.special.ndtr(above) - ~is_call, np.exp(-(above**2) / 2) / np.sqrt(2 * np.pi)


def deviation(x: NDArray, value: NDArray, halvings: int = 40) -> NDArray:
    """The inverse of `time_value`, or NaN where there is none."""
    low, high = np.array(_DEVIATIONS)
    for _ in range(halvings):
        middle = np.sqrt(low * high)
        too_low = time_value(x, middle) < value
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return np.where((value > 0) & (value < np.minimum(x, 1)), low, np.nan)
