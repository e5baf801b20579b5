"""Arithmetic by `where`. Each of these is one machine instruction or a few, and keeps true, finite derivatives."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import Mask, Numeric


def epsilon(like: Array) -> float:
    """The relative rounding of this array's type."""
    return float(np.finfo(like.dtype).eps)


def least_deviation(like: Array) -> float:
    """A standard deviation of the log below this is rounding."""
    return 16 * epsilon(like)


def tiny(like: Array) -> float:
    """The least positive number that this array's type holds in full."""
    return float(np.finfo(like.dtype).tiny)


def log_limit(like: Array) -> float:
    """The highest log that leaves room to multiply two numbers."""
    return math.log(np.finfo(like.dtype).max) / 2


def larger(a: Numeric, b: Numeric) -> Array:
    """The maximum. Unlike `jnp.maximum`, a tie or a NaN gives `b`."""
    return jnp.where(a > b, a, b)


def smaller(a: Numeric, b: Numeric) -> Array:
    """The minimum, in the way of `larger`."""
    return jnp.where(a < b, a, b)


def clamp(value: Array, low: Numeric, high: Numeric) -> Array:
    """Unlike `jnp.clip`, a value at a limit keeps its whole derivative."""
    return jnp.where(value < low, low, smaller(high, value))


def magnitude(value: Array) -> Array:
    """Unlike `abs`, it puts 0 on the negative side, as a test `value > 0` beside it does."""
    return jnp.where(value > 0, value, -value)


def or_one(usable: Mask, *values: Numeric) -> list[Array]:
    """The values, or 1 where they are not usable: a branch that is not taken must still have finite derivatives."""
    return [jnp.where(usable, value, 1) for value in values]


def quotient(top: Numeric, bottom: Numeric, usable: Mask, otherwise: Numeric = 0) -> Array:
    """top / bottom, which is not even tried where it is not usable."""
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def log_ratio(top: Numeric, bottom: Numeric, usable: Mask) -> Array:
    """log(top / bottom), or 0 where that is not usable."""
    return jnp.log(jnp.divide(*or_one(usable, top, bottom)))


def at_least(value: Array, floor: Numeric) -> Array:
    """The value, lifted over a shortfall that only rounding or truncation made, with its own derivatives."""
    return value + lax.stop_gradient(larger(floor - value, 0))


def greatest(values: Array) -> Array:
    """The maximum of a vector that is to be differentiated.

    The derivative of `max` looks for entries that equal the result. Where XLA works them out twice and rounds them
    differently, it finds none and divides by 0.
    """
    return values[jnp.argmax(values)]


def first_of(*cases: tuple[Mask, Numeric], otherwise: Array) -> Array:
    """The value of the first case that holds."""
    for holds, value in reversed(cases):
        otherwise = jnp.where(holds, jnp.asarray(value, otherwise.dtype), otherwise)
    return otherwise
