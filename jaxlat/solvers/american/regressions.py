"""LBA and LUBA: the bounds of Broadie and Detemple (1996), weighted by regression (B.6 and B.7)."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import larger, tiny
from jaxlat.solvers.american.base import Approximation, final_level, scaled_call
from jaxlat.solvers.american.caps import LowerBound, boundary_bounds, lower_bound
from jaxlat.solvers.american.integral import exercise_gains
from jaxlat.solvers.analytic import CappedCall
from jaxlat.solvers.symmetry import Terms

_SIMPSON = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 24


class Regression(NamedTuple):
    """The price is base + spread * weight, where the weight is coefficients @ regressors, kept within limits."""

    base: Array
    spread: Array
    """0 where the paper takes the lower bound as it is."""
    regressors: list[Array]


class Regressed(Approximation):
    coefficients: tuple[float, ...]

    limits: ClassVar[tuple[float, float]]
    scales_with_time = False

    def __post_init__(self) -> None:
        name, count = type(self).__name__, len(type(self).coefficients)
        coefficients = tuple(map(float, np.ravel(self.coefficients)))
        if len(coefficients) != count or not all(map(math.isfinite, coefficients)):
            raise ValueError(
                f"{name}: coefficients must be {count} finite numbers, the constant first; got {coefficients}"
            )
        object.__setattr__(self, "coefficients", coefficients)

    def regression(self, contract: Vanilla, model: Flat) -> Regression:
        """For one option with an exercise boundary, the terms that `coefficients` are fitted to."""
        raise NotImplementedError

    def price(self, contract: Vanilla, model: Flat) -> Array:
        base, spread, regressors = self.regression(contract, model)
        weight = sum(c * x for c, x in zip(self.coefficients, regressors, strict=True))
        return base + spread * jnp.clip(weight, *self.limits)


class LBA(Regressed):
    """The lower bound times a weight from 1 to 1.0133.

    `coefficients` are the constant and those of B.6's x1 to x10. By default they are the published ones.
    """

    coefficients: tuple[float, ...] = (
        *(1.002, -1.485e-3, 6.693e-3, -1.451e-3, -3.430e-2, 6.301e-2),
        *(-1.954e-3, 2.740e-4, -1.043e-1, 5.077e-1, -2.509e-3),
    )

    limits = (1.0, 1.0133)

    def regression(self, contract: Vanilla, model: Flat) -> Regression:
        terms, call = scaled_call(contract, model)
        bound = lower_bound(call)
        weighted, lower = _is_weighted(bound), _in_money(terms, bound)
        regressors = [
            *_time_terms(terms),
            terms.spot / terms.strike,
            *_rate_terms(terms),
            *_premium_terms(terms, bound),
        ]
        return Regression(jnp.where(weighted, 0, lower), jnp.where(weighted, lower, 0), regressors)


class LUBA(Regressed):
    """A weighted mean of the lower bound and the upper, the latter by Simpson's rule on 8 intervals.

    `coefficients` are the constant and those of B.7's x1 to x15. By default they are the published ones.
    """

    coefficients: tuple[float, ...] = (
        *(8.664e-1, -7.668e-2, 3.092e-1, -3.356e-1, 1.200, -3.507e-2, -9.755e-2, -7.208e-1),
        *(6.071e-1, 7.379, -4.999e1, 1.148e-1, -5.037e1, -6.629e-1, -4.745e-1, 5.995e-1),
    )

    limits = (0.0, 1.0)

    def regression(self, contract: Vanilla, model: Flat) -> Regression:
        terms, call = scaled_call(contract, model)
        bound = lower_bound(call)
        weighted, lower = _is_weighted(bound), _in_money(terms, bound)

        times, weights = (jnp.asarray(x, lower.dtype) for x in (np.linspace(0, 1, len(_SIMPSON)), _SIMPSON))
        boundary = jnp.append(boundary_bounds(call, 1 - times[:-1]), final_level(call))
        # The spot is below the boundary, so there is no gain at time 0.
        premium = jnp.sum(weights[1:] * exercise_gains(call, times[1:], boundary[1:]))
        upper = jnp.where(weighted, terms.spot * (bound.european + premium), lower)

        delta = jnp.where(weighted, CappedCall(call, bound.cap).delta(), 0)
        nearness = jnp.exp(jnp.where(weighted, call.moneyness - boundary[0], 0))
        regressors = [
            *_time_terms(terms),
            *_rate_terms(terms),
            delta,
            delta**2,
            *_premium_terms(terms, bound),
            *((upper - lower) / terms.strike, upper / jnp.where(weighted, lower, 1)),
            *(nearness, nearness**2),
        ]
        return Regression(upper, lower - upper, regressors)


def _is_weighted(bound: LowerBound) -> Array:
    """Whether the bound beats both the payoff and the European value, and that is large enough to divide by."""
    return ~bound.exercised & (bound.value > bound.european) & (bound.european > tiny(bound.value) ** 0.2)


def _in_money(terms: Terms, bound: LowerBound) -> Array:
    return larger(jnp.where(bound.exercised, 0, terms.spot * bound.value), terms.spot - terms.strike)


def _time_terms(terms: Terms) -> list[Array]:
    return [jnp.ones_like(terms.expiry), terms.expiry, jnp.sqrt(terms.expiry)]


def _rate_terms(terms: Terms) -> list[Array]:
    ratio = jnp.minimum(terms.rate / larger(terms.dividend_yield, 1e-5), 5)
    return [terms.rate, terms.dividend_yield, ratio, ratio**2]


def _premium_terms(terms: Terms, bound: LowerBound) -> list[Array]:
    weighted = _is_weighted(bound)
    premium = jnp.where(weighted, bound.value - bound.european, 0) * terms.spot / terms.strike
    return [premium, premium**2, bound.value / jnp.where(weighted, bound.european, 1)]
