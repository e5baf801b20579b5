"""`BoundaryIteration`, and the routes that take it over the whole domain."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.batching import Sharing
from jaxlat.contracts import Vanilla
from jaxlat.features import Term
from jaxlat.models import Flat
from jaxlat.numerics import Pair, at_least, epsilon, is_traced, larger, smaller
from jaxlat.solvers.american.boundary import Grid, Problem, solve
from jaxlat.solvers.american.premium import early_exercise_premium, rule_for, tabulated_premium
from jaxlat.solvers.analytic import BlackScholesFormula, black
from jaxlat.solvers.base import Route, Routes, Solver, check_count, rounding_error
from jaxlat.solvers.lattice.flat import SmoothLattice
from jaxlat.solvers.limits import Deterministic, is_deterministic
from jaxlat.solvers.symmetry import Terms, as_put, last_relevant_time

_LIMITS = {"nodes": (2, 64), "points": (3, 256), "iterations": (1, 200), "price_points": (4, 2048)}
_SETTLED = 18.0
"""The boundary is within exp(-this) of the perpetual one after this many of its time constants."""


class BoundaryIteration(Solver[Vanilla, Flat]):
    """Andersen, Lake and Offengenden (2016): iterate on the exercise boundary, then integrate the premium.

    Args:
        nodes: collocation nodes on the boundary.
        points: quadrature points in each node's integral.
        iterations: rounds of the fixed point.
        price_points: quadrature points in the price's integral.

    An option that is extreme (very long, or with very high or low vol against its rates) gets several times
    these settings. One with two boundaries (for a put, yield < rate < 0) goes to a lattice of like accuracy.
    """

    nodes: int = 8
    points: int = 6
    iterations: int = 8
    price_points: int = 20

    handles = ({Vanilla, Term.AMERICAN},)
    scales_with_time = True
    splits_rule: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            check_count(self, name, low, high)

    def routes(self, contract: Vanilla, model: Flat) -> Routes:
        if contract.european is True:
            return [Route(True, BlackScholesFormula())]
        put = as_put(contract, model)
        rate, income, variance = (x * put.expiry for x in (put.rate, put.dividend_yield, put.vol**2))
        # Early exercise earns rate - yield * spot / strike, with spot / strike between 0 and 1.
        rounding = epsilon(variance)
        never_early = (rate <= rounding) & (rate - income <= rounding)
        # Within these limits the usual settings keep their accuracy; the tests sweep both sides.
        ordinary = (abs(rate) <= 0.6) & (abs(income) <= 0.6) & (variance <= 2) & ((rate - income) ** 2 <= 6 * variance)
        return [
            Route(contract.european | never_early, BlackScholesFormula()),
            Route(is_deterministic(contract, model), Deterministic()),
            # Under `jit` every route is compiled, and this one is seldom taken.
            Route(rate < 0, SmoothLattice(16 * min(self.nodes, 16) ** 2, stages=1 if is_traced(rate) else 6)),
            Route(ordinary, self),
            Route(True, _thorough(self)),
        ]

    def price(self, contract: Vanilla, model: Flat) -> Array:
        put, horizon = self._horizons(as_put(contract, model))
        spot, strike, expiry, vol, rate, income = put
        depth, limit = self._boundary(put, horizon)
        distance = jnp.log(spot / strike) - limit + depth[-1]
        value = black(-1, spot * jnp.exp(-income * expiry), strike * jnp.exp(-rate * expiry), vol * jnp.sqrt(expiry))
        value += self._premium(put, distance, depth, limit, horizon)
        payoff = contract.exercise_value(model.spot)
        return jnp.where(distance > 0, at_least(value, payoff + _least_time_value(put, distance)), payoff)

    def critical_spot(self, contract: Vanilla, model: Flat) -> Array:
        """The exercise boundary today."""
        put = as_put(contract, model)
        depth, limit = self._boundary(put, self._horizons(put._replace(spot=0 * put.spot))[1])
        return contract.strike * jnp.exp(contract.sign * (depth[-1] - limit))

    def error(self, contract: Vanilla, model: Flat, price: Array) -> Array:
        """The gap to a finer solution, with a margin for that one's own error."""
        sizes = self.nodes * 3 // 2, self.points * 3 // 2 + 1, self.iterations + 4, 2 * self.price_points
        finer = type(self)(*_within_limits(*sizes))
        return 2.5 * abs(price - finer.price(contract, model)) + 4 * rounding_error(price, contract)

    def sharing(self) -> Sharing:
        """The boundary, as a share of the strike, depends on neither."""
        member = self if self.splits_rule else _Grouped(**vars(self))
        return Sharing({"spot", "strike"}, least=16, method=member)

    def working_size(self, contract: Vanilla, model: Flat) -> int:
        return math.ceil(self.nodes * self.points / 4)  # a quarter: with the batch innermost, long chunks pay

    def _horizons(self, put: Terms) -> tuple[Terms, Array]:
        """The put cut short where its later life does not matter, and the span over which its boundary moves."""
        return put, put.expiry

    def _premium(self, put: Terms, distance: Array, depth: Array, limit: Array, horizon: Array) -> Array:
        """For a spot this `distance`, in log, from the boundary."""
        rule = rule_for(put, distance, self.price_points, self.splits_rule)
        return early_exercise_premium(put, distance - depth[-1], depth, horizon, rule)

    def _boundary(self, put: Terms, horizon: Array) -> Pair:
        problem = Problem(put.rate * horizon, put.dividend_yield * horizon, put.vol * jnp.sqrt(horizon))
        return solve(Grid(self.nodes, self.points, self.iterations), problem), problem.log_limit


class _Grouped(BoundaryIteration):
    """One table serves every spot and strike."""

    def _premium(self, put: Terms, distance: Array, depth: Array, limit: Array, horizon: Array) -> Array:
        return tabulated_premium(put, distance, depth, limit, self.price_points)


class _Thorough(BoundaryIteration):
    """For options whose features lie on time scales far shorter than their life."""

    splits_rule = True

    def _horizons(self, put: Terms) -> tuple[Terms, Array]:
        put = put._replace(expiry=last_relevant_time(put))
        settling = lax.stop_gradient(_SETTLED / (put.rate + put.drift**2 / (2 * put.vol**2)))
        return put, smaller(settling, put.expiry)


@functools.cache
def _thorough(usual: BoundaryIteration) -> BoundaryIteration:
    return _Thorough(
        *_within_limits(usual.nodes + 8, 3 * usual.points + 9, usual.iterations + 10, 8 * usual.price_points)
    )


def _within_limits(*sizes: int) -> list[int]:
    return [min(size, high) for size, (_, high) in zip(sizes, _LIMITS.values(), strict=True)]


def _least_time_value(put: Terms, distance: Array) -> Array:
    """Just outside the boundary, where the time value is smaller than the quadrature's error.

    Smooth pasting makes it (cost of waiting / vol**2) * distance**2, less a share that grows as the distance over the
    shortest scale of the problem. Fading it out within a twentieth of that scale keeps it below the true one.
    """
    spot, strike, expiry, vol, rate, income = put
    cost = rate * strike - income * spot
    inverse_scale = 1 / (vol * jnp.sqrt(expiry)) + abs(rate - income) / vol**2 + 1
    return larger(cost, 0) * (distance / vol) ** 2 * larger(1 - 20 * distance * inverse_scale, 0)
