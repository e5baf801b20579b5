"""The backward driver with explicit steps, for a lognormal model."""

import dataclasses
import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import Sharing
from jaxlat.contracts import SpotContract
from jaxlat.features import BARRIER_TERMS, DIVIDENDS, EXERCISES, Term
from jaxlat.models import OneAsset, integral, pays_cash
from jaxlat.numerics import Numeric, fusion
from jaxlat.solvers.backward import BackwardSolver, Problem, Scheme, roll_back, with_exercise_today, within_bounds
from jaxlat.solvers.base import Solver, WithDerivativesOf, rounding_error
from jaxlat.solvers.lattice import convolution, corridor, scales, step
from jaxlat.solvers.lattice.layout import Resolution, cell_count, lay_out, node_count, step_budget
from jaxlat.solvers.lattice.pasting import CURVATURE_STEPS
from jaxlat.solvers.timeline import Period, event_schedules, most_dates, timeline

Count = TypeVar("Count", float, Array)
MAX_STEPS = 100_000
SPOTS = Sharing({"spot"}, least=4)
EARLY_SHARE = 1 / 8
"""See `Resolution`. An opening series of periods raises it to 1."""
_CONVOLUTION_RANGE = 11.0
"""The standard deviations that its nodes span."""
_UNRESOLVED = 0.01
"""An error, as a share of the spot plus the price, at which `evaluate` reports a failure in place of the price."""


class EventLattice(BackwardSolver):
    """A trinomial lattice whose price is smooth in the inputs.

    The spot enters only through an interpolant over the nodes at time 0, so one rollback can serve many spots.
    """

    steps: int
    opening: bool = False
    """Whether to resolve a thin layer at today's spot, where there may be one: see `scales`."""
    dense: bool = False
    """Whether to keep several times the nodes, for events close together, a wide range or a steep drift."""
    shared: bool = False
    """Whether spots near one another may share a rollback."""
    wide: bool = False
    """Whether to keep twice the nodes, so that those spots may lie further apart."""

    handles = ({SpotContract, Term.CURVES, *BARRIER_TERMS, *EXERCISES, *DIVIDENDS},)

    def price(self, contract: SpotContract, model: OneAsset) -> Array:
        return within_bounds(contract, model, self._value(contract, model, 1.0))

    def error(self, contract: SpotContract, model: OneAsset, price: Array) -> Array:
        # Moved to their bounds, lattices that all erred might all agree.
        values = lax.map(lambda share: self._value(contract, model, share), np.array([1 / 2, 1 / 4], price.dtype))
        rough, rougher = with_exercise_today(contract, model, values)
        estimate = abs(price - rough) + abs(price - rougher) / 2
        if not contract.has_linear_gain:  # a sampled jump leaves an error that is noise, which two samples may hide
            estimate *= 2.5
        elif self.dense and self.steps >= 512:
            # This is the finest form there is, so an estimate this large means that no form resolves the option.
            estimate = jnp.where(estimate > _UNRESOLVED * (model.spot + price), jnp.inf, estimate)
        return estimate + math.sqrt(self.steps) * rounding_error(price, contract)

    def working_size(self, contract: SpotContract, model: OneAsset) -> int:
        return node_count(self._room(contract, self._most_steps(contract, model)))

    def sort_key(self, contract: SpotContract, model: OneAsset) -> Array:
        """The options of a chunk keep in step, so they should have like dates and be exercised for like shares of them.

        A put is not exercised while the next dividend exceeds the interest on its strike until then.
        """
        share, expiry = np.zeros_like(contract.expiry) + contract.american, contract.expiry
        if contract.has_linear_gain:
            cash = contract.gain(0 * expiry)
            paid = scales.cash_due(contract, model).sum(-1) if pays_cash(model) else 0
            waits = np.minimum(paid / np.maximum(integral(model.rate, expiry) * cash, 1e-30), 1) * 7 / 8
            is_put = contract.gain(0 * expiry + 1) < cash
            share *= np.where(is_put, 1 - waits, integral(model.dividend_yield, expiry) > 0)
        dates = scales.date_count(contract, model) + scales.first_date(contract, model) / expiry
        return np.ceil(4 * share) * MAX_STEPS + dates

    def resolution(self) -> float:
        return 0.5 / math.sqrt(self.steps)

    def sharing(self) -> Sharing | None:
        return SPOTS._replace(method=self.in_group()) if self.shared else None

    def for_curvature(self, contract: SpotContract) -> Solver:
        if contract.american is False or self.steps >= CURVATURE_STEPS:
            return self
        return WithDerivativesOf(self, dataclasses.replace(self, steps=CURVATURE_STEPS))

    def _most_steps(self, contract: SpotContract, model: OneAsset) -> int:
        return min(MAX_STEPS, math.ceil(self.steps * max(1, most_dates(contract, model) / scales.DATES_COVERED)))

    def _step_count(self, contract: SpotContract, model: OneAsset, most: int) -> Array:
        dates = lax.stop_gradient(scales.date_count(contract, model))
        return jnp.clip(dates * (self.steps / scales.DATES_COVERED), self.steps, most)

    def _room(self, contract: SpotContract, steps: int) -> float:
        density = 1 if not self.dense else 4 if contract.barriers() is None else 8
        return float(cell_count(contract, steps)) * (density + self.wide)

    def _value(self, contract: SpotContract, model: OneAsset, share: Numeric) -> Array:
        """With this share of the steps. One compiled lattice serves any share."""
        most = self._most_steps(contract, model)
        problem = self.problem(contract, model, self.working_size(contract, model))
        budget = step_budget(most * (4 if self.dense else 1), self._effort)
        periods, grids = lay_out(problem, *self._schedule(problem, most, share))
        scheme = Scheme(step.advance, self._block(problem, len(periods.real), most, budget), budget)
        return roll_back(problem, periods, grids, scheme, model)

    @property
    def _effort(self) -> float:
        return 4 if self.dense else 2.5 if self.opening else 1

    def _schedule(self, problem: Problem, most: int, share: Numeric) -> tuple[Period, Resolution]:
        """The periods, and how finely to resolve them on a lattice with this `share` of the steps."""
        contract, model = problem.contract, problem.model
        frozen = lax.stop_gradient((contract, model))
        steps = share * self._step_count(contract, model, most)
        cuts, early_share = [], jnp.full_like(steps, EARLY_SHARE)
        if problem.widens:
            cuts.append(corridor.cuts(*frozen))
        if self.opening:
            cuts.append(scales.opening_cuts(*frozen))
            early_share = jnp.where(scales.needs_opening(*frozen), 1, early_share)
        if self.dense:
            steps *= scales.step_multiple(*frozen)
            if event_schedules(contract, model):
                cuts.append(scales.settling_cuts(contract, model, steps))
        periods = timeline(contract, model, cuts)
        longest, room = None, self._room(contract, most) * share**0.5
        if self.dense:
            longest = scales.longest_steps(*frozen, lax.stop_gradient(periods), steps, share * self.steps)
        else:  # so that padding a schedule leaves the price alone
            room *= jnp.sqrt(steps / (share * most))
        return periods, Resolution(steps, room, early_share, longest, self._effort)

    def _block(self, problem: Problem, periods: int, most: int, budget: float) -> int:
        """Steps in a block: an even number. A waiting cost that depends on the spot is fixed within one."""
        if problem.fuses:  # one block then covers a period between regular dates, and its partial step
            turn = 2 * fusion.reach()
            return turn * (most // max(periods - 1, 1) // turn + 1)
        if problem.contract.has_linear_gain and problem.keeps_in_step:
            return 2 * math.ceil(budget / 2)
        # Longer blocks waste steps at the end of each period; in reverse mode, shorter ones store more vectors.
        return 2 * math.ceil(min(math.sqrt(self.steps * 9 / 8), most / periods + 1) / 2)


class DateToDate(EventLattice):
    """The same for a contract that can only change on its dates, with one convolution in place of a period's steps."""

    def working_size(self, contract: SpotContract, model: OneAsset) -> int:
        """A date is many small kernels and few large ones, so chunks may be four times as long as for steps."""
        return self._node_count(contract, model) // 4

    def _node_count(self, contract: SpotContract, model: OneAsset) -> int:
        return node_count(_CONVOLUTION_RANGE * self._cells_a_deviation(self._most_steps(contract, model)))

    def _value(self, contract: SpotContract, model: OneAsset, share: Numeric) -> Array:
        most, periods = self._most_steps(contract, model), timeline(contract, model)
        problem = self.problem(contract, model, self._node_count(contract, model))
        budget = self._cells_a_deviation(most) ** 2 / convolution.MOST_VARIANCE + len(periods.real)
        scheme = Scheme(convolution.advance, math.ceil(budget) if problem.keeps_in_step else 1, budget, leaps=True)
        steps = share * self._step_count(contract, model, most)
        mesh, grids = convolution.lay_out(problem, periods, steps, self._cells_a_deviation(steps))
        return roll_back(problem._replace(mesh=mesh), periods, grids, scheme, model)

    def _cells_a_deviation(self, steps: Count) -> Count:
        """Cells are cheap here, so there are nearly twice as many as trinomial steps would have."""
        return 1.8 * (steps / 3) ** 0.5
