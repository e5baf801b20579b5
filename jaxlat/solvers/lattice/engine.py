"""The lattice for any contract on one asset under any diffusion. Its time grid lands on every event."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import Sharing, group_range
from jaxlat.contracts import SpotContract
from jaxlat.features import BARRIER_TERMS, DIVIDENDS, EXERCISES, Term
from jaxlat.models import Diffusion
from jaxlat.models.curve import integral
from jaxlat.numerics import fusion
from jaxlat.numerics.arrays import Numeric
from jaxlat.record import due_by
from jaxlat.solvers.base import Solver, WithDerivativesOf, rounding_error
from jaxlat.solvers.lattice import corridor, scales
from jaxlat.solvers.lattice.bounds import with_exercise_today, within_bounds
from jaxlat.solvers.lattice.grid import Grid
from jaxlat.solvers.lattice.induction import roll_back
from jaxlat.solvers.lattice.layout import Resolution, cell_count, lay_out, node_count, step_budget
from jaxlat.solvers.lattice.pasting import CURVATURE_STEPS
from jaxlat.solvers.lattice.problem import Problem
from jaxlat.solvers.lattice.readout import value_today
from jaxlat.solvers.limits import Deterministic, escrow_violations, has_no_variance
from jaxlat.solvers.timeline import Period, event_schedules, is_escrowed, timeline
from jaxlat.status import Violation

MAX_STEPS = 100_000
SPOTS = Sharing({"spot"}, least=4)
EARLY_SHARE = 1 / 8
"""See `Resolution`. An opening series of periods raises it to 1."""
_UNRESOLVED = 0.01
"""An error, as a share of the spot plus the price, at which `evaluate` reports a failure in place of the price."""
_SLIGHT_STRETCH = 0.02
"""A widening of the nodes over their range below which extrapolation would add more noise than it removes."""


class EventLattice(Solver[SpotContract, Diffusion]):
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
    grouped: bool = False
    reversible: bool = False

    handles = ({SpotContract, Diffusion, Term.CURVES, *BARRIER_TERMS, *EXERCISES, *DIVIDENDS},)
    forward_limit = 6

    def price(self, contract: SpotContract, model: Diffusion) -> Array:
        return within_bounds(contract, model, self._values(contract, model, (1,)))[0]

    def error(self, contract: SpotContract, model: Diffusion, price: Array) -> Array:
        # Moved to their bounds, lattices that all erred might all agree.
        rough, rougher = with_exercise_today(contract, model, self._values(contract, model, (1 / 2, 1 / 4)))
        estimate = abs(price - rough) + abs(price - rougher) / 2
        if not contract.has_linear_gain:  # a sampled jump leaves an error that is noise, which two samples may hide
            estimate *= 2.5
        elif (
            self.dense and self.steps >= 512
        ):  # the finest form there is, so an estimate this large means that no form resolves the option
            estimate = jnp.where(estimate > _UNRESOLVED * (model.spot + price), jnp.inf, estimate)
        return estimate + math.sqrt(self.steps) * rounding_error(price, contract)

    def working_size(self, contract: SpotContract, model: Diffusion) -> int:
        return node_count(self._room(contract, self._most_steps(contract, model)))

    def sort_key(self, contract: SpotContract, model: Diffusion) -> Array:
        """The options of a chunk keep in step, so they should have like dates and be exercised for like shares of them.

        A put is not exercised while the next dividend exceeds the interest on its strike until then.
        """
        share, expiry = np.zeros_like(contract.expiry) + contract.american, contract.expiry
        if contract.has_linear_gain:
            cash, units = contract.gain(0 * expiry), contract.gain(0 * expiry + 1) - contract.gain(0 * expiry)
            interest, paid = integral(model.rate, expiry) * cash, 0.0
            if (dividends := model.dividends) is not None and dividends.cash is not None:
                paid = np.sum(dividends.cash * due_by(dividends.times, expiry[:, None]), axis=-1)
            waits = np.minimum(paid / np.maximum(interest, 1e-30), 1) * 7 / 8
            share *= np.where(units < 0, 1 - waits, integral(model.dividend_yield, expiry) > 0)
        return (
            np.ceil(4 * share) * MAX_STEPS
            + scales.date_count(contract, model)
            + scales.first_date(contract, model) / expiry
        )

    def resolution(self) -> float:
        return 0.5 / math.sqrt(self.steps)

    def sharing(self) -> Sharing | None:
        return SPOTS if self.shared else None

    def in_group(self) -> Self:
        return dataclasses.replace(self, grouped=True)

    def for_reverse_mode(self) -> Self:
        return dataclasses.replace(self, reversible=True)

    def for_curvature(self, contract: SpotContract) -> Solver:
        if contract.american is False or self.steps >= CURVATURE_STEPS:
            return self
        return WithDerivativesOf(self, dataclasses.replace(self, steps=CURVATURE_STEPS))

    def violations(self, contract: SpotContract, model: Diffusion) -> Iterator[Violation]:
        return escrow_violations(contract, model)

    def _most_steps(self, contract: SpotContract, model: Diffusion) -> int:
        dates = sum(schedule.shape[-1] for schedule in event_schedules(contract, model))
        return min(MAX_STEPS, math.ceil(self.steps * max(1, dates / scales.DATES_COVERED)))

    def _room(self, contract: SpotContract, steps: int) -> float:
        density = 1 if not self.dense else 4 if contract.barriers() is None else 8
        return float(cell_count(contract, steps)) * (density + self.wide)

    def _values(self, contract: SpotContract, model: Diffusion, shares: tuple[float, ...]) -> Array:
        """The value at each of these shares of the steps, from one compiled lattice."""
        escrow = timeline(contract, model).escrow_at(0)[0] if is_escrowed(model) else 0
        risky, most = model.spot - escrow, self._most_steps(contract, model)
        root, spread = self._root(lax.stop_gradient(risky))
        nodes = jnp.zeros_like(root) + jnp.arange(self.working_size(contract, model), dtype=root.dtype)
        # The rollback must not see the spot, which differs within a group.
        at_root = model.with_fields(spot=lax.stop_gradient(root + escrow))
        problem = Problem(contract, at_root, root, spread, nodes, self.reversible)

        def value(share: Array) -> tuple[Array, Array]:
            periods, grids = lay_out(problem, *self._schedule(problem, most, share))
            budget = step_budget(most * (4 if self.dense else 1), self._effort)
            layers = roll_back(problem, periods, grids, self._block(problem, len(periods.real), most, budget), budget)
            period, grid = jax.tree.map(lambda x: x[0], (periods, grids))
            return value_today(problem._replace(model=model), period, grid, layers, risky), _widening(grids, len(nodes))

        ladder = np.outer((1,) if model.is_lognormal else (1, 1 / 4), shares).astype(root.dtype)
        if ladder.size == 1:
            return value(ladder[0, 0])[0][None]
        values, widening = lax.map(value, ladder.ravel())
        if not model.is_lognormal:
            # A smile takes the probabilities away from 1/6, which leaves an error in 1 / steps to extrapolate away.
            fine, coarse = values.reshape(ladder.shape)
            values = fine + widening[0] / (widening[0] + _SLIGHT_STRETCH) * (fine - coarse) / 3
        return values

    def _root(self, risky: Array) -> tuple[Array, Numeric]:
        """The middle of the spots that share the rollback, and the distance in log to the furthest."""
        if not self.grouped:
            return risky, 0.0
        low, high = group_range(risky)
        return jnp.sqrt(low * high), jnp.log(high / low) / 2

    @property
    def _effort(self) -> float:
        return 4 if self.dense else 2.5 if self.opening else 1

    def _schedule(self, problem: Problem, most: int, share: Array) -> tuple[Period, Resolution]:
        """The periods, and how finely to resolve them on a lattice with this `share` of the steps."""
        contract, model = problem.contract, problem.model
        frozen = lax.stop_gradient((contract, model))
        steps = share * jnp.clip(scales.date_count(*frozen) * (self.steps / scales.DATES_COVERED), self.steps, most)
        cuts, early_share = [], jnp.full_like(steps, EARLY_SHARE)
        if (barriers := frozen[0].barriers()) is not None and barriers.form_corridor:
            cuts.append(corridor.cuts(barriers, *frozen))
        if self.opening:
            cuts.append(scales.opening_cuts(*frozen))
            early_share = jnp.where(scales.needs_opening(*frozen), 1, early_share)
        if self.dense:
            steps *= scales.step_multiple(*frozen)
            if event_schedules(contract, model):
                cuts.append(scales.settling_cuts(contract, model, steps))
        periods = timeline(contract, model, cuts)
        longest = (
            scales.longest_steps(*frozen, lax.stop_gradient(periods), steps, share * self.steps) if self.dense else None
        )
        room = self._room(contract, most) * jnp.sqrt(share)
        if not self.dense:  # so that padding a schedule leaves the price alone
            room *= jnp.sqrt(steps / (share * most))
        return periods, Resolution(steps, room, early_share, longest, self._effort)

    def _block(self, problem: Problem, periods: int, most: int, budget: float) -> int:
        """Steps in a block: an even number. A vol or a waiting cost that depends on the spot is fixed within one."""
        if problem.fuses:  # one block then covers a period between regular dates, and its partial step
            turn = 2 * fusion.reach()
            return turn * (most // max(periods - 1, 1) // turn + 1)
        if problem.has_steady_steps and problem.keeps_in_step:
            return 2 * math.ceil(budget / 2)
        # Longer blocks waste steps at the end of each period; in reverse mode, shorter ones store more vectors.
        return 2 * math.ceil(min(math.sqrt(self.steps * 9 / 8), most / periods + 1) / 2)


class UnroutedLattice(EventLattice):
    """`EventLattice` with its limits built in, for a solver that calls it directly."""

    def price(self, contract: SpotContract, model: Diffusion) -> Array:
        still, harmless = _without_limits(contract, model)
        return jnp.where(still, Deterministic().price(contract, model), super().price(*harmless))

    def error(self, contract: SpotContract, model: Diffusion, price: Array) -> Array:
        still, harmless = _without_limits(contract, model)
        return jnp.where(still, Deterministic().error(contract, model, price), super().error(*harmless, price))


def _without_limits(contract: SpotContract, model: Diffusion) -> tuple[Array, tuple[SpotContract, Diffusion]]:
    expiry, spot = (jnp.where(x > 0, x, 1) for x in (contract.expiry, model.spot))
    return has_no_variance(contract, model), (contract.with_fields(expiry=expiry), model.with_fields(spot=spot))


def _widening(grids: Grid, nodes: int) -> Array:
    """About how much further apart the outer nodes are than the middle ones, in the last period."""
    stretch = 0 if grids.frame.stretch is None else grids.frame.stretch
    return lax.stop_gradient(jnp.max((stretch * grids.spacing * nodes / 2) ** 2) / 2)
