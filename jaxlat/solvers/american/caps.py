"""Bounds on an American call from capped calls: Broadie and Detemple (1996), sections 1 to 3."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat.numerics import cdf, larger, root
from jaxlat.solvers.american.base import critical_level, search_range
from jaxlat.solvers.analytic import CappedCall, ScaledCall


class LowerBound(NamedTuple):
    """Eq. 7, per unit of spot."""

    value: Array
    european: Array
    cap: Array
    """The level of the best cap."""
    exercised: Array
    """Whether no cap beats immediate exercise."""


def lower_bound(call: ScaledCall) -> LowerBound:
    guess, low, high = search_range(call)
    exercised = (call.moneyness >= high) | ((call.moneyness > low) & (_incentive_at_cap(call, call.moneyness) <= 0))
    # The best cap is a mean of the boundary over the times at which it may be reached, so it is below today's.
    nearest = larger(call.moneyness, low)
    guess, furthest = nearest + 0.7 * (guess - nearest), jnp.where(exercised, nearest, high)
    scale = jnp.minimum(call.deviation, high - low)
    cap = root(lambda level: CappedCall(call, level).incentive(), guess, nearest, furthest, scale)
    european = larger(call.european(), 0)
    held = european + larger(CappedCall(call, cap).premium(), 0)
    return LowerBound(jnp.where(exercised, -jnp.expm1(-call.moneyness), held), european, cap, exercised)


def boundary_bound(call: ScaledCall) -> Array:
    """The level of L*, the root of eq. 9, which the exercise boundary today is not below."""
    return critical_level(lambda level: _incentive_at_cap(call, level), call)


def boundary_bounds(call: ScaledCall, lives: Array) -> Array:
    """L* when each of `lives`, as shares of the expiry, is left."""
    return jax.vmap(lambda life: boundary_bound(call.shortened(life)))(lives)


def _incentive_at_cap(call: ScaledCall, level: Array) -> Array:
    """Eq. 8's D: `CappedCall.incentive` with the spot at the cap, where most of its terms are constants."""
    (rise, fall), (asset_drift, cash_drift) = call.exponents(), call.drifts
    strike, depth = jnp.exp(-level), level / call.deviation
    mirrored = cdf(-(rise + fall) * call.deviation / 2)
    asset = jnp.exp(-call.income) * (cdf(-asset_drift) - cdf(-asset_drift - depth))
    cash = jnp.exp(-call.interest) * strike * (cdf(-cash_drift) - cdf(-cash_drift - depth))
    returns = 2 * (asset_drift * asset - cash_drift * cash) / call.deviation
    return strike - jnp.expm1(-level) * (fall * mirrored - rise * (1 - mirrored)) - returns
