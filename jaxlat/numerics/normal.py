"""The standard normal distribution."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import Pair, horner
from jaxlat.numerics.guarded import smaller, tiny

_TAIL = 8.0


def cdf(x: Array) -> Array:
    """Accurate in the left tail, and several times faster than `jax.scipy.special.ndtr`."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * x)


def pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


@jax.custom_jvp
def mills(z: Array) -> Array:
    """cdf(-z) / pdf(z) for z >= 0."""
    far, inverse, correction = _mills_tail(z)
    near = jnp.where(far, 0, z)
    exact = math.sqrt(2 * math.pi) * cdf(-near) * jnp.exp(near**2 / 2)
    return jnp.where(far, inverse * (1 - inverse**2 * correction), exact)


@mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    (z,), ratio = primals, mills(*primals)
    # The slope is z * ratio - 1, which cancels at large z.
    far, inverse, correction = _mills_tail(z)
    return ratio, jnp.where(far, -(inverse**2) * correction, z * ratio - 1) * tangents[0]


def _mills_tail(z: Array) -> tuple[Array, Array, Array]:
    """Where the asymptotic series holds; there, 1 / z and the c for which the ratio is (1 - c / z**2) / z."""
    far = z >= (20 if z.dtype == np.float64 else 6)
    inverse, series = 1 / jnp.where(far, z, 20), jnp.ones_like(z)
    for odd in range(17, 1, -2):
        series = 1 - odd * inverse**2 * series
    return far, inverse, series


def scaled_cdf(log_scale: Array, x: Array) -> Array:
    """exp(log_scale) * cdf(x), where the first may overflow as the second underflows."""
    edge = -math.sqrt(-math.log(tiny(x)))
    far, tail = x < edge, smaller(x, edge)
    scale = jnp.exp(jnp.where(far, log_scale - tail**2 / 2, log_scale))
    return scale * jnp.where(far, mills(-tail) / math.sqrt(2 * math.pi), cdf(x))


@jax.custom_jvp
def quick_cdf(x: Array) -> Array:
    """`cdf` to 1e-9 of its value in float64 (1e-5 in float32), and constant beyond 8, for hot loops.

    The 32nd root of the tail is so smooth that one polynomial fits it, which needs no exponential.
    """
    u = smaller(_TAIL, abs(x)) * (2 / _TAIL) - 1
    coefficients = _tail_polynomial(17 if x.dtype == np.float64 else 9)
    # Two short chains of Horner's rule keep the processor busier than one long one.
    even, odd = horner(coefficients[::2], u * u), horner(coefficients[1::2], u * u)
    tail = 1 / (even + u * odd) ** 32
    return jnp.where(x > 0, 1 - tail, tail)


quick_cdf.defjvps(lambda tangent, _, x: tangent * pdf(x))


@functools.cache
def _tail_polynomial(degree: int) -> list:
    """The coefficients, lowest first, that interpolate cdf(-x)**(-1 / 32) at Chebyshev points of [0, _TAIL]."""
    u = np.polynomial.chebyshev.chebpts2(degree + 1)
    roots = [(math.erfc(x / math.sqrt(2)) / 2) ** (-1 / 32) for x in (u + 1) * _TAIL / 2]
    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebfit(u, roots, degree)).tolist()
