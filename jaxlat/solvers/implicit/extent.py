"""Where the paths go under any model, from its coefficients alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.models import is_escrowed
from jaxlat.numerics import larger, running_sum
from jaxlat.solvers.backward import Problem, to_spots
from jaxlat.solvers.timeline import Period

DEVIATIONS = 5.0
"""How far the nodes reach, in standard deviations at the vols on the way."""
FURTHEST = 12.0
"""In log spot. Less than exp(-furthest) of the price comes from paths that return from so far away."""
_PROBES = np.sinh(np.linspace(0, 5, 16))
"""Where the vol is sampled on the way, in standard deviations at the spot."""
_NEARLY_NOTHING = 1e-3
"""The share of the spot to which the nodes reach down, where dividends may take it to 0."""


class Extent(NamedTuple):
    """In the log of the spot over the root."""

    variances: Array
    """What each period adds, near the forward."""
    deviation: Array
    """At expiry."""
    forward: Array
    """At the end of each period, for a path without jumps."""
    below: Array
    above: Array
    """How far the paths stray from the forward."""


def extent_of(problem: Problem, periods: Period, factors: Array, drift: Array) -> Extent:
    """None of the arguments may carry derivatives."""
    model, expiry = problem.model, jnp.sum(periods.length)
    forward = running_sum(drift * periods.length + jnp.log(periods.kept))
    total, shares = model.total_variance(expiry), periods.length / expiry

    def variances_at(logs: Array, factor: Array) -> Array:
        spots = to_spots(problem.root, logs)[None]
        rates = jax.vmap(lambda time: model.coefficients(time, spots, factor[None, None]).variance + 0 * spots)
        return jnp.minimum(rates(periods.middle)[:, 0], 1e4) * periods.length[:, None]

    has_factor = len(factors) > 1
    variances = total * shares if has_factor else variances_at(jnp.stack([0 * expiry, forward[-1]]), factors[0]).mean(1)
    # A vol that is next to nothing at the spot says little of where the paths go. Nor may the nodes crowd so closely
    # that rounding swamps gamma.
    variances += (total / 50**2 + (len(problem.nodes) / 8 * problem.finest) ** 2) * shares
    deviation = jnp.sqrt(variances.sum())

    # In the integral of 1 / vol over the log spot (Lamperti's transform), paths spread as a Brownian motion does.
    distances = deviation * jnp.asarray(_PROBES, expiry.dtype)
    probes = jnp.concatenate([forward.min(initial=0) - distances[1:], forward.max(initial=0) + distances[1:]])
    local = larger(jnp.sqrt(variances_at(probes, factors[-1]).sum(axis=0)), deviation).reshape(2, -1)
    if has_factor:  # it seldom comes near its highest node
        local = (3 * deviation + local) / 4
    legs = jnp.diff(distances)[None] / local
    left = DEVIATIONS - (jax.vmap(running_sum)(legs) - legs)
    reaches = jnp.sum(jnp.clip(left, 0, legs) * local, axis=1)
    if (jumps := model.jumps) is not None:
        reaches = jnp.maximum(reaches, 4 * (jnp.sqrt(total) + abs(jumps.mean) / 2 + jumps.deviation))
    below, above = jnp.minimum(reaches, FURTHEST) + problem.spread

    # Where dividends may well take the whole spot, the value bends close to 0, and is not straight below the nodes.
    paid = 0 if is_escrowed(model) else jnp.sum(periods.cash) / problem.root * jnp.exp(problem.spread)
    lowest = larger(jnp.exp(-DEVIATIONS / 2 * deviation) - paid, _NEARLY_NOTHING)
    below = larger(below - jnp.log1p(-jnp.minimum(paid, 0.95)), -jnp.log(lowest))
    return Extent(variances, deviation, forward, below, above)
