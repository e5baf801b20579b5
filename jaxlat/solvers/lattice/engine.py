"""The one-asset lattice whose time grid lands on every event."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import SpotContract, Vanilla
from jaxlat.features import BARRIER_TERMS, DIVIDENDS, EXERCISES, Term
from jaxlat.models import Curve, Diffusion, LocalVol
from jaxlat.numerics.arrays import Numeric, is_traced, larger
from jaxlat.record import due_by
from jaxlat.solvers.base import Route, Solver, WithDerivativesOf, rounding_error
from jaxlat.solvers.lattice.grid import lay_out, node_count
from jaxlat.solvers.lattice.induction import roll_back
from jaxlat.solvers.lattice.pasting import CURVATURE_STEPS
from jaxlat.solvers.lattice.problem import Problem
from jaxlat.solvers.lattice.readout import value_today
from jaxlat.solvers.limits import Deterministic, escrow_violations, has_no_variance
from jaxlat.solvers.timeline import contract_dates, is_hit_today, timeline
from jaxlat.status import Violation

MAX_STEPS = 100_000
_DATES_COVERED = 32
"""With more dates than this, the steps grow in proportion."""
_SLIGHT_SKEW = 0.002
"""A spread of vols across levels below which extrapolation would add more noise than it removes."""


class EventLattice(Solver):
    """A trinomial lattice for any one-asset model, whose price is smooth in the inputs.

    The spot enters only through an interpolant over the nodes at time 0.
    """

    steps: int
    early: bool = True
    """False for options whose holders lose nothing by waiting for the next date, which saves most of the work."""

    handles = ({SpotContract, Diffusion, Term.CURVES, *BARRIER_TERMS, *EXERCISES, *DIVIDENDS},)
    forward_limit = 6

    def price(self, contract: Any, model: Any) -> Array:
        return self._prices(contract, model, (1,))[0]

    def error(self, contract: Any, model: Any, price: Array) -> Array:
        rough, rougher = self._prices(contract, model, (1 / 2, 1 / 4))
        estimate = abs(price - rough) + abs(price - rougher) / 2
        return estimate + math.sqrt(self.steps) * rounding_error(price, contract)

    def working_size(self, contract: Any, model: Any) -> int:
        return node_count(contract, self._most_steps(contract, model))

    def resolution(self) -> float:
        return 0.5 / math.sqrt(self.steps)

    def for_curvature(self, contract: Any) -> Solver:
        if not self.early or contract.american is False or self.steps >= CURVATURE_STEPS:
            return self
        return WithDerivativesOf(self, dataclasses.replace(self, steps=CURVATURE_STEPS))

    def routes(self, contract: Any, model: Any) -> list[Route]:
        waiting = Route(_can_wait(contract, model), EventLattice(self.steps, early=False))
        return [Route(has_no_variance(contract, model), Deterministic()), waiting, Route(True, self)]

    def violations(self, contract: Any, model: Any) -> Iterator[Violation]:
        return escrow_violations(contract, model)

    def _most_steps(self, contract: Any, model: Any) -> int:
        dates = sum(schedule.shape[-1] for schedule in contract_dates(contract, model))
        return min(MAX_STEPS, math.ceil(self.steps * max(1, dates / _DATES_COVERED)))

    def _prices(self, contract: Any, model: Any, shares: tuple[float, ...]) -> Array:
        """The price at each of these shares of the steps, from one compiled lattice."""
        periods, most = timeline(contract, model), self._most_steps(contract, model)
        risky = model.spot - periods.escrow_at(0)[0]
        root = lax.stop_gradient(risky)
        nodes = jnp.zeros_like(root) + jnp.arange(node_count(contract, most), dtype=root.dtype)
        problem = Problem(contract, model, root, nodes, self.early and contract.american is not False)
        # Only the dates in the option's life count, so that padding a schedule leaves the price alone.
        dates = sum(due_by(times, contract.expiry).sum() for times in contract_dates(contract, model))
        steps = jnp.clip(jnp.asarray(dates, root.dtype) * (self.steps / _DATES_COVERED), self.steps, most)
        # Longer blocks waste steps at the end of each period; shorter ones repeat their set-up more often.
        size = min(math.ceil(math.sqrt(self.steps * 9 / 8)), math.ceil(most / len(periods.real)) + 1)

        def value(share: Array) -> Array:
            grids = lay_out(contract, model, periods, root, share * steps, len(nodes))
            layers = roll_back(problem, periods, grids, most, size)
            period, grid = jax.tree.map(lambda x: x[0], (periods, grids))
            return value_today(problem, period, grid, layers, risky)

        ladder = np.outer((1, 1 / 4) if isinstance(model, LocalVol) else (1,), shares).astype(root.dtype)
        values = value(ladder[0, 0])[None] if ladder.size == 1 else lax.map(value, ladder.ravel())
        if isinstance(model, LocalVol):
            # A skew takes the probabilities away from 1/6, which leaves an error in 1 / steps to extrapolate away.
            fine, coarse = values.reshape(ladder.shape)
            skew = jnp.var(model.vols, axis=1).mean()
            values = fine + skew / (skew + _SLIGHT_SKEW**2) * (fine - coarse) / 3
        return _settle(contract, model, values)


class UnroutedLattice(EventLattice):
    """`EventLattice` with its limits built in, for a solver that calls it directly."""

    def price(self, contract: Any, model: Any) -> Array:
        known, harmless = self._without_limits(contract, model)
        return jnp.where(known, Deterministic().price(contract, model), super().price(*harmless))

    def error(self, contract: Any, model: Any, price: Array) -> Array:
        known, harmless = self._without_limits(contract, model)
        return jnp.where(known, Deterministic().error(contract, model, price), super().error(*harmless, price))

    def _without_limits(self, contract: Any, model: Any) -> tuple[Array, tuple[Any, Any]]:
        known = has_no_variance(contract, model)
        expiry, spot = (jnp.where(x > 0, x, 1) for x in (contract.expiry, model.spot))
        return known, (contract.with_fields(expiry=expiry), model.with_fields(spot=spot))


def _can_wait(contract: Any, model: Any) -> Numeric:
    """Where waiting costs nothing. Under tracing that is not worth compiling a second lattice for."""
    if not isinstance(contract, Vanilla) or contract.american is False:
        return False
    rate, income = (x.values if isinstance(x, Curve) else x[..., None] for x in (model.rate, model.dividend_yield))
    if is_traced(rate, income, contract.kind, contract.exercise):
        return False
    return contract.european | (contract.is_call & (rate.min(axis=-1) >= 0) & (income.max(axis=-1) <= 0))


def _settle(contract: Any, model: Any, values: Array) -> Array:
    """Apply today's right to exercise, and the floor of 0 on a call or put."""
    allowed = contract.exercisable_today
    if knock := getattr(contract, "knock", None):
        allowed &= is_hit_today(contract, model.spot) == (knock == "in")
    payoff = contract.exercise_value(model.spot)
    values = jnp.where(allowed & (payoff > values), payoff, values)
    return larger(0, values) if isinstance(contract, Vanilla) else values
