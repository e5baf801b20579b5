"""Complex functions of moderate arguments, in real arithmetic.

XLA's own guard against infinities and call the C library for each element. These take less than half as long.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.numerics.arrays import horner
from jaxlat.numerics.special import quick_log


def squared_size(z: Array) -> Array:
    return z.real**2 + z.imag**2


def reciprocal(z: Array) -> Array:
    scale = 1 / squared_size(z)
    return lax.complex(z.real * scale, -z.imag * scale)


@jax.custom_jvp
def sqrt(z: Array) -> Array:
    """The principal root."""
    large = jnp.sqrt((jnp.sqrt(squared_size(z)) + abs(z.real)) / 2)
    small = z.imag / (2 * large)
    right = z.real >= 0
    return lax.complex(jnp.where(right, large, abs(small)), jnp.where(right, small, jnp.copysign(large, z.imag)))


@jax.custom_jvp
def exp(z: Array) -> Array:
    """The angle is brought within a half turn, and a quarter of it goes into the Taylor series."""
    turns = z.imag * (0.5 / math.pi)
    angle = (turns - jnp.floor(turns + 0.5)) * (math.pi / 2)
    cos = horner([(-1) ** k / math.factorial(2 * k) for k in range(9)], angle**2)
    sin = horner([(-1) ** k / math.factorial(2 * k + 1) for k in range(8)], angle**2) * angle
    for _ in range(2):
        cos, sin = 1 - 2 * sin * sin, 2 * sin * cos
    size = jnp.exp(z.real)
    return lax.complex(size * cos, size * sin)


@jax.custom_jvp
def log(z: Array) -> Array:
    """The principal value. Four halvings bring the angle within the reach of the series for the arctangent."""
    half = sqrt(z)
    run, rise = half.real, half.imag
    for _ in range(3):
        run = run + jnp.sqrt(run**2 + rise**2)
    slope = rise / run
    angle = 16 * slope * horner([(-1) ** k / (2 * k + 1) for k in range(11)], slope**2)
    return lax.complex(quick_log(squared_size(z)) / 2, angle)


sqrt.defjvps(lambda tangent, root, _: tangent * reciprocal(2 * root))
exp.defjvps(lambda tangent, value, _: tangent * value)
log.defjvps(lambda tangent, _, z: tangent * reciprocal(z))


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z, with accurate derivatives at and near 0."""
    small = squared_size(z) < 0.02**2
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    return jnp.where(
        small, horner([1 / math.factorial(k + 1) for k in range(6)], near), (exp(far) - 1) * reciprocal(far)
    )


def logrel(z: Array) -> Array:
    """log(1 + z) / z, likewise."""
    small = squared_size(z) < 0.005**2
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    return jnp.where(small, horner([(-1) ** k / (k + 1) for k in range(6)], near), log(1 + far) * reciprocal(far))
