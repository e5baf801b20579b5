"""The standard normal distribution."""

import math

import jax.numpy as jnp
from jax import Array, lax


def cdf(x: Array) -> Array:
    """Accurate in the left tail, and several times faster than `jax.scipy.special.ndtr`."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * x)


def pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
