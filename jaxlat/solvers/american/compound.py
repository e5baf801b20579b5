"""Extrapolation from options with a few exercise dates, each a compound option in closed form."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import Numeric, bivariate_cdf, cdf, gauss_legendre, greatest, larger, pdf, richardson, root, total
from jaxlat.solvers.american.base import Approximation, in_stages, scaled_call, search_range
from jaxlat.solvers.analytic import ScaledCall
from jaxlat.solvers.base import check_count

_POINTS, _REACH = 40, 6.5
"""The Gauss rule over the second date's spot, which spans this many deviations either way."""


class GeskeJohnson(Approximation):
    """Geske and Johnson (1984): Richardson extrapolation from 1, 2, ..., `points` equally spaced exercise dates.

    `points` is 2, 3 or 4. As published, the result is not floored at the payoff.
    """

    points: int = 3

    def __post_init__(self) -> None:
        check_count(self, "points", 2, 4)

    def price(self, contract: Vanilla, model: Flat) -> Array:
        (terms, call), counts = scaled_call(contract, model), range(1, self.points + 1)
        values = [
            _bermudan(period, levels, range(1, len(levels) + 2))
            for period, levels in in_stages(_critical, call, counts[1:])
        ]
        return terms.spot * richardson([call.european(), *values], counts, counts)

    def working_size(self, contract: Vanilla, model: Flat) -> int:
        return {2: 16, 3: 32, 4: 256}[self.points]


class BunchJohnson(Approximation):
    """Bunch and Johnson (1992): two-point Geske-Johnson with the best early date among the eighths of the expiry.

    Both points are floored at the payoff before they are extrapolated.
    """

    def price(self, contract: Vanilla, model: Flat) -> Array:
        terms, call = scaled_call(contract, model)

        def with_early_date(time: Array) -> Array:
            return _bermudan(call, [_critical(call.shortened(1 - time), [])], [time, 1])

        best = greatest(jax.vmap(with_early_date)(jnp.arange(1, 8, dtype=terms.spot.dtype) / 8))
        one, two = (larger(terms.spot * value, terms.spot - terms.strike) for value in (call.european(), best))
        return 2 * two - one

    def working_size(self, contract: Vanilla, model: Flat) -> int:
        return 64


def _critical(period: ScaledCall, later: list[Array]) -> Array:
    """The level above which exercise beats waiting one period for the dates whose critical levels are `later`."""
    dates = range(1, len(later) + 2)

    def advantage(level: Array) -> Array:
        return _bermudan(period.at(level), later, dates) + jnp.expm1(-level)

    guess, low, high = search_range(period.shortened(jnp.full_like(period.deviation, len(dates))))
    # With only a few dates to wait for, exercise pays sooner than the American option's does.
    return root(advantage, (guess + low) / 2, jnp.zeros_like(low), high, jnp.minimum(period.deviation, high))


def _bermudan(call: ScaledCall, levels: list[Array], times: Sequence[Numeric]) -> Array:
    """The call exercised at the first of `times`, in units of its expiry, at which it is above its critical level.

    `levels` run backward from the last date but one; the last date's is the strike.
    """
    leads = [(level - call.moneyness) / call.deviation for level in (*reversed(levels), jnp.zeros_like(call.moneyness))]

    def leg(drift: Array, log_amount: Array, decay: Array) -> Array:
        limits = [lead - drift * time for lead, time in zip(leads, times, strict=True)]
        return total(
            jnp.exp(log_amount - decay * time) * _first_above(limits[:count], times[:count])
            for count, time in enumerate(times, start=1)
        )

    legs = call.drifts, (jnp.zeros_like(call.moneyness), -call.moneyness), (call.income, call.interest)
    asset, cash = jax.vmap(leg)(*map(jnp.stack, legs))
    return asset - cash


def _first_above(limits: list[Array], times: Sequence[Numeric]) -> Array:
    """The chance that a Brownian motion is above its limit at the last of `times`, and at none before."""
    scores = [limit / time**0.5 for limit, time in zip(limits, times, strict=True)]
    if len(times) == 1:
        return cdf(-scores[0])
    if len(times) == 2:
        return bivariate_cdf(scores[0], -scores[1], -((times[0] / times[1]) ** 0.5))
    # Given the position at the second time, what came before and what follows are independent.
    first, second, *later = times
    nodes, weights = gauss_legendre(_POINTS, scores[0].dtype)
    width = jnp.clip(scores[1], -_REACH, _REACH) + _REACH
    score = width * nodes - _REACH
    position = math.sqrt(second) * score
    before = cdf((limits[0] - position * (first / second)) / math.sqrt(first * (1 - first / second)))
    after = _first_above([limit - position for limit in limits[2:]], [time - second for time in later])
    return width * jnp.sum(weights * pdf(score) * before * after)
