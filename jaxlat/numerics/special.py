"""Elementary functions with a removable singularity."""

import math

import jax.numpy as jnp
from jax import Array


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, with accurate derivatives at and near 0."""
    small = abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = jnp.zeros_like(x)
    for power in range(9, -1, -1):
        series = series * near + 1 / math.factorial(power + 1)
    return jnp.where(small, series, jnp.expm1(far) / far)
