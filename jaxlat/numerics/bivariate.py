"""The bivariate normal distribution."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat.numerics.arrays import Numeric, Pair
from jaxlat.numerics.guarded import epsilon, larger, smaller, tiny
from jaxlat.numerics.normal import cdf, pdf
from jaxlat.numerics.quadrature import gauss_legendre

_POINTS = 14
_FAR = 40.0
"""The normal tail beyond this underflows."""


def bivariate_cdf(x: Numeric, y: Numeric, correlation: Numeric) -> Array:
    """P(X <= x, Y <= y) for standard normals, to an absolute error of about one rounding.

    The arguments broadcast, and x and y may be infinite. Derivatives of every order are closed forms. At a
    correlation of exactly 1 or -1, where some are infinite, they are those of the nearest correlation inside.
    """
    dtype = jnp.result_type(x, y, correlation, float)
    x, y, correlation = jnp.broadcast_arrays(*(jnp.asarray(each, dtype) for each in (x, y, correlation)))
    return _cdf(jnp.clip(x, -_FAR, _FAR), jnp.clip(y, -_FAR, _FAR), correlation)


@jax.custom_jvp
def _cdf(x: Array, y: Array, correlation: Array) -> Array:
    """Owen (1956), with each half's tail taken on its small side so that no large terms cancel."""
    nil = tiny(x) ** 0.25  # on an axis, or at a correlation of 1 or -1, this gives the limit
    x, y = (jnp.where(abs(each) < nil, nil, each) for each in (x, y))
    side, spread = jnp.sign(correlation), jnp.sqrt(larger((1 - correlation) * (1 + correlation), nil**3))
    own, other = jnp.stack([x, y]), jnp.stack([y, x])
    given = (other - side[None] * own + (side - correlation)[None] * own) / spread[None]
    halves = jnp.sign(own) * _wedge(abs(own), jnp.clip(given, -1 / nil, 1 / nil))
    return jnp.clip(((x > 0) & (y > 0)) - halves[0] - halves[1], 0, 1)


@_cdf.defjvp
def _cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    (x, y, correlation), (dx, dy, dcorrelation) = primals, tangents
    spread = jnp.sqrt(jnp.maximum((1 - correlation) * (1 + correlation), epsilon(x) / 2))
    y_given_x, x_given_y = (jnp.clip((a - correlation * b) / spread, -_FAR, _FAR) for a, b in ((y, x), (x, y)))
    slope = pdf(x) * (cdf(y_given_x) * dx + pdf(y_given_x) / spread * dcorrelation) + pdf(y) * cdf(x_given_y) * dy
    return _cdf(x, y, correlation), slope


def _wedge(h: Array, k: Array) -> Array:
    """cdf(-h) / 2 + T(h, k / h) for h > 0. Owen's T is integrated along the gentler of the slopes k / h and h / k."""
    nodes, weights = (each.reshape(-1, *[1] * h.ndim) for each in gauss_legendre(_POINTS, h.dtype))
    near, far = smaller(h, abs(k)), larger(h, abs(k))
    squares = 1 + ((near / far)[None] * nodes) ** 2
    owen = near / far * jnp.sum(weights * jnp.exp(-(far[None] ** 2) / 2 * squares) / squares, axis=0) / (2 * jnp.pi)
    tail, beyond = cdf(-h), cdf(-abs(k))
    steep = (1 / 2 - tail) * beyond - owen  # T less half the tail, by his eq. 2.3
    return jnp.where(abs(k) > h, jnp.where(k > 0, tail + steep, -steep), tail / 2 + jnp.sign(k) * owen)
