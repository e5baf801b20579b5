"""Backward induction through all the periods, for any contract under any model and scheme.

Options differ in their dates and step counts, yet share one compiled loop. It runs over blocks of steps, each within
one period. On a CPU the options of a chunk keep in step, so that they cross their dates together. On an accelerator the
host would have to wait for the length of each block, so blocks have one length and each option goes at its own pace.
For reverse mode the number of blocks is fixed too, and each is checkpointed, so that it stores one vector.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import group_range
from jaxlat.contracts import SpotContract
from jaxlat.models import OneAsset, is_escrowed
from jaxlat.numerics import Numeric, largest_in_chunk, least_after, sum_after, take
from jaxlat.solvers.backward.dates import at_expiry, changes_values, cross
from jaxlat.solvers.backward.grid import Grid
from jaxlat.solvers.backward.problem import Layers, Leg, Problem, finest_spacing
from jaxlat.solvers.backward.readout import LEAST_SPOT, Today, after_todays_events, value_today
from jaxlat.solvers.base import Route, Solver
from jaxlat.solvers.limits import Deterministic
from jaxlat.solvers.timeline import Period, latest_real, timeline


class State(NamedTuple):
    layers: Layers
    income: Array | None = None
    """For implicit steps: the rate at which the right to exercise adds value at each node."""


class Scheme(NamedTuple):
    """How values move between dates."""

    advance: Callable[[Leg, State, Array, int], State]
    """It takes up to a block's steps back through a period, given how many of that period's are done."""
    block: int
    budget: float
    """The most steps that all periods take together."""
    leaps: bool = False
    """Whether nearly every block starts on a date, so that it does not pay to ask."""


class BackwardSolver(Solver[SpotContract, OneAsset]):
    """A solver that lays out grids for the driver. The spot enters only at the read-out, so many can share them."""

    _: dataclasses.KW_ONLY
    grouped: bool = False
    reversible: bool = False

    forward_limit = 6

    def in_group(self) -> Self:
        return dataclasses.replace(self, grouped=True)

    def for_reverse_mode(self) -> Self:
        return dataclasses.replace(self, reversible=True)

    def problem(self, contract: SpotContract, model: OneAsset, nodes: int) -> Problem:
        """Its model has the middle spot of the group, since the rollback must not see each member's own."""
        escrow = timeline(contract, model).escrow_at(0)[0] if is_escrowed(model) else 0
        root = lax.stop_gradient(jnp.maximum(model.spot - escrow, LEAST_SPOT))
        spread: Numeric = 0.0
        if self.grouped:
            low, high = group_range(root)
            root, spread = jnp.sqrt(low * high), jnp.log(high / low) / 2
        at_root = model.with_fields(spot=lax.stop_gradient(root + escrow))
        numbers = jnp.zeros_like(root) + jnp.arange(nodes, dtype=root.dtype)
        finest = finest_spacing(contract, at_root.spot)
        return Problem(contract, at_root, root, spread, finest, numbers, self.reversible)


class _Expiring(Solver[SpotContract, OneAsset]):
    """A contract with events of its own, at the moment of its expiry."""

    def price(self, contract: SpotContract, model: OneAsset) -> Array:
        return after_todays_events(contract, model.spot, contract.final_values(Today(model.spot)))


def limit_route(contract: SpotContract, still: Array) -> Route:
    """For options whose spot is `still`. Only the driver can apply a contract's own events, even then."""
    return Route(contract.expiry == 0, _Expiring()) if contract.has_own_events else Route(still, Deterministic())


def roll_back(problem: Problem, periods: Period, grids: Grid, scheme: Scheme, model: OneAsset) -> Array:
    """The option's value at the spot of its own `model`."""
    counts = jnp.where(periods.real, jnp.maximum(jnp.ceil(grids.steps / scheme.block), 1), 0).astype(np.int32)
    counts = largest_in_chunk(counts) if problem.keeps_in_step else counts
    slots = np.arange(len(counts), dtype=np.int32)
    before = sum_after(counts.astype(grids.steps.dtype)).astype(np.int32)  # blocks are numbered back from expiry
    total, last = before[0] + counts[0], latest_real(periods.real)
    following = least_after(jnp.where(periods.real, slots, last[-1]), last[-1])

    at = _leg_reader(problem, periods, grids)

    def block(number: Array, state: State) -> State:
        slot = jnp.sum(before > number, dtype=np.int32)
        # A slot that is real only for other options of the chunk borrows a period, and takes none of its steps.
        _, period, grid = leg = at(last[slot])
        mine = periods.real[slot] & (number < total)
        done = jnp.where(mine, (number - before[slot]).astype(grid.steps.dtype) * scheme.block, grid.steps + 1)
        crosses = (done == 0) & ~period.expires

        def entered() -> Layers:
            """Looked up again in here, the fields need not each be handed over."""
            return cross(at(last[slot]), at(following[slot]), state.layers, crosses)

        layers = state.layers
        if scheme.leaps:
            layers = entered()
        elif problem.mesh is None or problem.model.dividends is not None or problem.contract.events():
            layers = problem.if_needed(crosses & changes_values(leg), entered, layers)
        return scheme.advance(leg, state._replace(layers=layers), done, scheme.block)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # or each block would store what they all share
    def block_if_needed(state: State, number: Array) -> tuple[State, None]:
        work = jax.checkpoint(functools.partial(block, number), prevent_cse=False)
        return lax.cond(number < largest_in_chunk(total), work, lambda same: same, state), None

    layers = at_expiry(at(last[-1]))
    state = State(layers, 0 * layers[0] if problem.early and problem.mesh else None)
    if problem.reversible:
        most = len(counts) + math.ceil(scheme.budget / scheme.block)
        state, _ = lax.scan(block_if_needed, state, jnp.arange(most, dtype=np.int32))
    else:
        state = lax.fori_loop(np.int32(0), largest_in_chunk(total), block, state)
    return value_today(at(0), model, state.layers)


def _leg_reader(problem: Problem, periods: Period, grids: Grid) -> Callable[[Numeric], Leg]:
    """Looks up a slot. Each look-up is a kernel to compile and to launch, so the fields go into two tables."""
    columns, structure = jax.tree.flatten((periods, grids))
    counts = (periods.earliest, periods.latest, grids.lowest, grids.highest, grids.steps)
    is_fixed = [column.dtype == bool or any(column is each for each in counts) for column in columns]
    kinds = list(zip(columns, is_fixed, strict=True))
    tables = {
        kind: jnp.stack([column.astype(grids.steps.dtype) for column, fixed in kinds if fixed == kind], axis=1)
        for kind in (False, True)
    }
    tables[True] = lax.stop_gradient(tables[True])

    def at(slot: Numeric) -> Leg:
        rows = {kind: iter(take(table, jnp.asarray(slot))) for kind, table in tables.items()}
        fields = (next(rows[fixed]).astype(column.dtype) for column, fixed in kinds)
        return Leg(problem, *jax.tree.unflatten(structure, fields))

    return at
