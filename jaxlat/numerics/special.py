"""Elementary functions that XLA lacks, or computes slowly."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import horner


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, with accurate derivatives at and near 0."""
    small = abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = horner([1 / math.factorial(power + 1) for power in range(10)], near)
    return jnp.where(small, series, jnp.expm1(far) / far)


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """The log of a positive, finite, normal number. In float64 XLA's own is a scalar call; this one vectorises."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = 2**power * mantissa, with the mantissa from sqrt(1/2) to sqrt(2), whose log is 2 artanh(ratio).
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (power << 52), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = horner([2 / odd for odd in range(1, 20, 2)], ratio**2)
    return power.astype(np.int32) * math.log(2) + ratio * series


quick_log.defjvps(lambda tangent, _, x: tangent / x)
