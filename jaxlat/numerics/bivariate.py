"""The bivariate normal distribution."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.guarded import epsilon
from jaxlat.numerics.normal import cdf, pdf
from jaxlat.numerics.quadrature import gauss_legendre

_POINTS = 20
_STRONG = 0.925
"""The correlation above which the integral starts from 1 instead of 0."""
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
    """Plackett's identity, d cdf / d correlation = density, integrated as in Genz (2004)."""
    weak = cdf(x) * cdf(y) + _integral_from_zero(x, y, jnp.clip(correlation, -_STRONG, _STRONG))
    positive = correlation > 0
    shortfall = _integral_to_one(x, jnp.where(positive, y, -y), abs(correlation))
    lower, higher = jnp.minimum(x, y), jnp.maximum(x, y)
    strong = jnp.where(positive, cdf(lower) - shortfall, jnp.maximum(cdf(lower) - cdf(-higher), 0) + shortfall)
    return jnp.clip(jnp.where(abs(correlation) < _STRONG, weak, strong), 0, 1)


@_cdf.defjvp
def _cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, y, correlation), (dx, dy, dcorrelation) = primals, tangents
    spread = jnp.sqrt(jnp.maximum((1 - correlation) * (1 + correlation), epsilon(x) / 2))
    y_given_x, x_given_y = (jnp.clip((a - correlation * b) / spread, -_FAR, _FAR) for a, b in ((y, x), (x, y)))
    slope = pdf(x) * (cdf(y_given_x) * dx + pdf(y_given_x) / spread * dcorrelation) + pdf(y) * cdf(x_given_y) * dy
    return _cdf(x, y, correlation), slope


def _integral_from_zero(x: Array, y: Array, correlation: Array) -> Array:
    """The density integrated over correlations from 0, in t with correlation = 2 t / (1 + t**2)."""
    nodes, weights = _rule(x)
    x, y, correlation = x[None], y[None], correlation[None]
    end = correlation / (1 + jnp.sqrt(1 - correlation**2))
    t = nodes * end
    exponent = (2 * t * x * y - (1 + t**2) * (x**2 + y**2) / 2) * (1 + t**2) / (1 - t**2) ** 2
    return jnp.sum(weights * end * jnp.exp(exponent) / (1 + t**2), axis=0) / math.pi


def _integral_to_one(x: Array, y: Array, correlation: Array) -> Array:
    """The density integrated over correlations up to 1, in s = sqrt(1 - correlation**2).

    The integrand is a steep exp(-(x - y)**2 / 2 s**2) times a smooth factor. Three terms of that factor's
    series are integrated exactly, and only the remainder by quadrature.
    """
    nodes, weights = _rule(x)
    x, y, correlation = x[None], y[None], correlation[None]
    imperfect = correlation < 1
    end = jnp.sqrt(jnp.where(imperfect, (1 - correlation) * (1 + correlation), 1))
    gap, product = abs(x - y), x * y
    second = (4 - product) / 8
    fourth = second * (12 - product) / 16

    common = 1 - gap**2 * (second - fourth * gap**2 / 5) / 3
    at_end = end * jnp.exp(-((gap / end) ** 2 + product) / 2)
    # Where the product is that negative, the gap is so wide that the tail is 0.
    tail = math.sqrt(2 * math.pi) * gap * cdf(-gap / end) * jnp.exp(-jnp.maximum(product, -100) / 2)
    series = at_end * (common + end**2 * (second / 3 + fourth * (end**2 - gap**2 / 3) / 5)) - tail * common

    square = (nodes * end) ** 2
    root = jnp.sqrt(1 - square)
    steep = -(gap**2 / square + product) / 2
    exact = jnp.exp(steep - product * square / (2 * (1 + root) ** 2)) / root
    remainder = exact - jnp.exp(steep) * (1 + square * (second + fourth * square))
    total = series + end * jnp.sum(weights * remainder, axis=0, keepdims=True)
    return jnp.where(imperfect, total, 0)[0] / (2 * math.pi)


def _rule(like: Array) -> list[np.ndarray]:
    """Nodes and weights along a new first axis."""
    return [each.reshape(-1, *[1] * like.ndim) for each in gauss_legendre(_POINTS, like.dtype)]
