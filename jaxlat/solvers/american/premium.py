"""The price of a put, given its exercise boundary."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import dot, larger
from jaxlat.numerics.normal import quick_cdf
from jaxlat.numerics.quadrature import gauss_legendre
from jaxlat.solvers.american.boundary import collocation_nodes
from jaxlat.solvers.symmetry import Terms


class Rule(NamedTuple):
    """Points and weights on [0, 1] in y, which grows as the square root of the time from now."""

    points: Array
    weights: Array


def early_exercise_premium(put: Terms, gap: Array, depth: Array, horizon: Array, rule: Rule) -> Array:
    """The integral in Broadie and Detemple (1996) eq. 13, for a put.

    `gap` is log(spot / X). `depth` gives the boundary up to `horizon` before expiry; earlier, it is constant.
    """
    spot, strike, expiry, vol, rate, income = put
    y, weights = rule
    z = 1 - y * y
    time = expiry * y * y * (1 + z + z * z)  # expiry * (1 - z**3), without the cancellation
    spread = vol * jnp.sqrt(time)
    node = z if horizon is expiry else jnp.minimum(z * jnp.cbrt(expiry / horizon), 1)
    later = jnp.sqrt(larger(_interpolate(depth**2, node), 1e-30))
    # The spot and the strike come in last, so that a group shares all the rest.
    weights, offset = expiry * 6 * y * z * z * weights, (later + (rate - income) * time) / spread
    interest, dividends, precision = rate * jnp.exp(-rate * time), income * jnp.exp(-income * time), 1 / spread
    gain = strike * (weights * interest) * quick_cdf((spread / 2 - offset) - gap * precision)
    loss = spot * (weights * dividends) * quick_cdf((-spread / 2 - offset) - gap * precision)
    return dot(gain - loss, np.ones(len(y), y.dtype))


def rule_for(put: Terms, distance: Array, points: int, split: bool) -> Rule:
    """The rule for a spot this `distance`, in log, from the boundary.

    A spot near the boundary makes the integrand switch on at y ~ distance / vol, and gamma comes mostly from
    there, so a sinh map crowds points around it. With `split` there is also a break where the drift alone
    would reach the boundary, which at low vol is a kink.
    """
    put, distance = lax.stop_gradient((put, distance))
    nodes, weights = (jnp.asarray(x, distance.dtype) for x in gauss_legendre(points // 2 if split else points))
    scale = 0.5 * larger(distance / (put.vol * jnp.sqrt(put.expiry)), 0) + 0.03 / points
    reach = jnp.arcsinh(1 / scale)
    if split:
        fall = (put.dividend_yield - put.rate + put.vol**2 / 2) * put.expiry
        arrival = jnp.clip(distance / larger(fall, 1e-20), 0, 1)
        middle = jnp.clip(jnp.arcsinh(jnp.sqrt(1 - jnp.cbrt(1 - arrival)) / scale) / reach, 0.1, 0.9)
        nodes = jnp.concatenate([middle * nodes, middle + (1 - middle) * nodes])
        weights = jnp.concatenate([middle * weights, (1 - middle) * weights])
    growth = jnp.expm1(reach * nodes)
    sinh = growth * (growth + 2) / (2 * (growth + 1))
    return Rule(scale * sinh, scale * reach * (growth + 1 - sinh) * weights)


def _interpolate(values: Array, z: Array) -> Array:
    """The polynomial through 0 at the first collocation node and `values` at the rest, by Clenshaw's recurrence."""
    count = len(values)
    basis = np.polynomial.chebyshev.chebvander(2 * collocation_nodes(count) - 1, count)
    coefficients = dot(values, jnp.asarray(np.linalg.inv(basis)[:, 1:].T, values.dtype))
    x = 2 * z - 1
    current, previous = jnp.zeros_like(z), jnp.zeros_like(z)
    for degree in range(count, 0, -1):
        current, previous = coefficients[degree] + 2 * x * current - previous, current
    return coefficients[0] + x * current - previous
