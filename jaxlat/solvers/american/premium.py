"""The price of a put, given its exercise boundary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxlat.numerics import Pair, dot, gauss_legendre, larger, quick_cdf
from jaxlat.solvers.american.boundary import collocation_nodes
from jaxlat.solvers.symmetry import Terms

_TABLE_NODES = 20
_TABLE_REACH = 5.5
"""Standard deviations from the boundary at expiry. Beyond them the premium fades as a normal tail does."""


class Rule(NamedTuple):
    """Points and weights on [0, 1] in y, which grows as the square root of the time from now."""

    points: Array
    weights: Array


def early_exercise_premium(put: Terms, gap: Array, depth: Array, horizon: Array, rule: Rule) -> Array:
    """The integral in Broadie and Detemple (1996) eq. 13, for a put.

    `gap` is log(spot / X). `depth` gives the boundary up to `horizon` before expiry; earlier, it is constant.
    """
    gains, _ = _integrands(put, gap, depth, horizon, rule)
    return dot(gains, np.ones(len(gains), gains.dtype))


def tabulated_premium(put: Terms, distance: Array, depth: Array, limit: Array, points: int) -> Array:
    """The same for a spot this `distance`, in log, from today's boundary, read from a table that a group shares.

    As a share of the strike the premium depends on nothing else that differs within a group. It is the time that the
    spot will spend below the boundary, whose log is nearly a parabola, times the mean gain then, which is nearly level.
    """
    deviation = put.vol * jnp.sqrt(put.expiry)
    span = lax.stop_gradient(_TABLE_REACH * deviation + depth[-1] - put.drift * put.expiry)

    def entry(distance: Array) -> Array:
        gap = distance - depth[-1]
        unit = put._replace(spot=jnp.exp(gap + limit), strike=jnp.ones_like(gap))
        terms = jnp.stack(_integrands(unit, gap, depth, put.expiry, rule_for(unit, distance, points, split=False)))
        gain, time = dot(terms, np.ones(points, terms.dtype))
        return jnp.stack([jnp.log(time), gain / time])

    nodes = chebyshev.chebpts1(_TABLE_NODES)
    table = jax.vmap(entry)(span * jnp.asarray((nodes + 1) / 2, span.dtype))
    coefficients = dot(_to_series(nodes, span.dtype), table)
    within = jnp.where(distance < span, larger(distance, 0), span)
    log_time, gain = (_clenshaw(each, 2 * within / span - 1) for each in coefficients.T)
    beyond = larger(distance - span, 0) / deviation
    return put.strike * gain * jnp.exp(log_time - beyond * (_TABLE_REACH + beyond / 2))


def _integrands(put: Terms, gap: Array, depth: Array, horizon: Array, rule: Rule) -> Pair:
    """At each point, with its weight: the gain from being exercised, and the chance of it."""
    spot, strike, expiry, vol, rate, income = put
    y, weights = rule
    z = 1 - y * y
    time = expiry * y * y * (1 + z + z * z)  # expiry * (1 - z**3), without the cancellation
    spread = vol * jnp.sqrt(time)
    node = z if horizon is expiry else jnp.minimum(z * jnp.cbrt(expiry / horizon), 1)
    later = jnp.sqrt(larger(_interpolate(depth**2, node), 1e-30))
    weights, below = expiry * 6 * y * z * z * weights, -(gap + later + (rate - income) * time) / spread
    chance = weights * quick_cdf(below + spread / 2)
    loss = spot * income * jnp.exp(-income * time) * weights * quick_cdf(below - spread / 2)
    return strike * rate * jnp.exp(-rate * time) * chance - loss, chance


def rule_for(put: Terms, distance: Array, points: int, split: bool) -> Rule:
    """The rule for a spot this `distance`, in log, from the boundary.

    A spot near the boundary makes the integrand switch on at y ~ distance / vol, and gamma comes mostly from
    there, so a sinh map crowds points around it. With `split` there is also a break where the drift alone
    would reach the boundary, which at low vol is a kink.
    """
    put, distance = lax.stop_gradient((put, distance))
    nodes, weights = map(jnp.asarray, gauss_legendre(points // 2 if split else points, distance.dtype))
    scale = 0.5 * larger(distance / (put.vol * jnp.sqrt(put.expiry)), 0) + 0.03 / points
    reach = jnp.arcsinh(1 / scale)
    if split:
        arrival = jnp.clip(distance / larger(-put.drift * put.expiry, 1e-20), 0, 1)
        middle = jnp.clip(jnp.arcsinh(jnp.sqrt(1 - jnp.cbrt(1 - arrival)) / scale) / reach, 0.1, 0.9)
        nodes = jnp.concatenate([middle * nodes, middle + (1 - middle) * nodes])
        weights = jnp.concatenate([middle * weights, (1 - middle) * weights])
    growth = jnp.expm1(reach * nodes)
    sinh = growth * (growth + 2) / (2 * (growth + 1))
    return Rule(scale * sinh, scale * reach * (growth + 1 - sinh) * weights)


def _interpolate(values: Array, z: Array) -> Array:
    """The polynomial through 0 at the first collocation node and `values` at the rest."""
    to_series = _to_series(2 * collocation_nodes(len(values)) - 1, values.dtype)
    return _clenshaw(dot(values, to_series[:, 1:].T), 2 * z - 1)


def _to_series(nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The matrix that takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)).astype(dtype)


def _clenshaw(coefficients: Array, x: Array) -> Array:
    """A Chebyshev series, by Clenshaw's recurrence."""
    current = previous = jnp.zeros_like(x)
    for degree in range(len(coefficients) - 1, 0, -1):
        current, previous = coefficients[degree] + 2 * x * current - previous, current
    return coefficients[0] + x * current - previous
