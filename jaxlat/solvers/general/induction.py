"""Backward induction through all the periods.

Options differ in their dates and step counts, yet share one compiled loop. It runs over blocks of equally many
steps, each block within one period, and skips the work that no option in the chunk needs. The loop's length is
fixed and each block is checkpointed, so reverse mode stores one vector a block.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Vanilla
from jaxlat.models import LocalVol
from jaxlat.numerics.arrays import Numeric, larger
from jaxlat.solvers.general.dates import Layers, Problem, after_expiry, cross
from jaxlat.solvers.general.layout import STEP_BUDGET, Grid, to_spots
from jaxlat.solvers.general.timeline import Period, is_escrowed
from jaxlat.solvers.lattice.pasting import paste


class Branches(NamedTuple):
    """One step's discounted probabilities up and down, and the share of the value that discounting takes."""

    up: Array
    down: Array
    loss: Array
    dt: Array

    def change(self, values: Array) -> Array:
        """What a step adds to the inner nodes' values. In this form float32 does not round the weights' sum."""
        up, down, inner = _inner(self.up), _inner(self.down), values[1:-1]
        return up * (values[2:] - inner) + down * (values[:-2] - inner) - self.loss * inner


def roll_back(problem: Problem, periods: Period, grids: Grid, steps: int) -> Layers:
    """The values at the start of the first grid. `steps` is the most that the grids' nominal count can be."""
    slots = len(periods.real)
    size = block_size(steps, slots)
    counts = jnp.where(periods.real, jnp.maximum(jnp.ceil(grids.steps / size), 1), 0).astype(np.int32)
    # Blocks are numbered back from expiry.
    through = lax.cumsum(counts, reverse=True)
    blocks = jnp.arange(slots + math.ceil(STEP_BUDGET * steps / size), dtype=np.int32)
    owners = jnp.maximum(jnp.sum(through[None] > blocks[:, None], axis=1) - 1, 0)
    done = (blocks - (through - counts)[owners]).astype(grids.steps.dtype) * size
    needed = _any_option(jnp.stack([blocks < through[0], done == 0], axis=1))

    def at(owner: Array) -> tuple[Period, Grid]:
        return jax.tree.map(lambda x: x.at[owner].get(mode="promise_in_bounds"), (periods, grids))

    def enter(layers: Layers, period: Period, grid: Grid, later: Grid, done: Array) -> Layers:
        up, down, *_ = _branches(problem, period, grid, _vols(problem, period, grid, period.length), done)
        tilts = jnp.clip((down + 1e-9) / (up + 1e-9), 0.25, 4)
        crossed = cross(problem, period, grid, later, layers, tilts)
        return tuple(jnp.where(done == 0, new, old) for new, old in zip(crossed, layers, strict=True))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def work(layers: Layers, owner: Array, previous: Array, done: Array, crossing: Array) -> Layers:
        period, grid = at(owner)
        layers = lax.cond(crossing, lambda: enter(layers, period, grid, at(previous)[1], done), lambda: layers)
        return _take_steps(problem, period, grid, layers, done, size)

    def block(layers: Layers, plan: tuple[Array, ...]) -> tuple[Layers, None]:
        owner, previous, done, (busy, crossing) = plan
        return lax.cond(busy, lambda: work(layers, owner, previous, done, crossing), lambda: layers), None

    previous = jnp.concatenate([owners[:1], owners[:-1]])
    return lax.scan(block, after_expiry(problem, *at(owners[0])), (owners, previous, done, needed))[0]


def block_size(steps: int, slots: int) -> int:
    """Longer blocks waste steps at the end of each period; shorter ones repeat their set-up more often."""
    return 2 * max(2, round(math.sqrt(steps / 2)))


def _take_steps(problem: Problem, period: Period, grid: Grid, layers: Layers, done: Array, count: int) -> Layers:
    """`count` steps back through a period, `done` of whose steps are behind. Steps past its start do nothing."""
    _, model, root, nodes, _ = problem
    done = jnp.minimum(done, grid.steps)
    midway = _time(problem, period, grid, (done + jnp.minimum(done + count, grid.steps)) / 2)
    vols = _vols(problem, period, grid, midway)
    steady = _branches(problem, period, grid, vols, done)
    risky = to_spots(root, grid.logs(nodes[1:-1], midway))
    inside = (nodes[1:-1] > grid.lowest) & (nodes[1:-1] < grid.highest)
    exercise = _exercise_rule(problem, period, grid, steady, risky, _inner(vols), midway) if problem.early else None
    ratio = jnp.exp(grid.spacing)

    def with_ends(inner: Array) -> Array:
        """So far out, the value is linear in the spot."""
        bottom, top = inner[:1] - (inner[1:2] - inner[:1]) / ratio, inner[-1:] + (inner[-1:] - inner[-2:-1]) * ratio
        return jnp.concatenate([bottom, inner, top])

    def step(layers: Layers, done: Array) -> Layers:
        share = jnp.clip(grid.steps - done, 0, 1)
        done = jnp.minimum(done, grid.steps)
        time = _time(problem, period, grid, done + 1)
        if _widens(problem):
            branches, spots = _branches(problem, period, grid, vols, done), to_spots(root, grid.logs(nodes[1:-1], time))
        else:
            branches, spots = steady, risky * jnp.exp(grid.velocity * (time - midway))
        spots = spots + _escrow(period, time) if is_escrowed(model) else spots

        new = [values[1:-1] + branches.change(values) for values in layers]
        if exercise is not None:
            new[0] = exercise(new[0], spots, branches.dt)
        if problem.knock is not None:
            new[-1] = jnp.where(inside, new[-1], problem.on_barrier(tuple(new), problem.gain(spots)))
        return tuple(with_ends(old[1:-1] + share * (inner - old[1:-1])) for old, inner in zip(layers, new, strict=True))

    return lax.fori_loop(0, count, lambda _, state: (step(*state), state[1] + 1), (layers, done))[0]


def _exercise_rule(
    problem: Problem, period: Period, grid: Grid, branches: Branches, risky: Array, vols: Array, time: Array
) -> Callable[[Array, Array, Array], Array]:
    """(holding values, spots, dt) -> values with American exercise, for the steps around `time`."""
    contract = problem.contract
    outer = jnp.clip(_inner(branches.up + branches.down) / 2, 1e-3, 0.45)
    if not isinstance(contract, Vanilla):
        spots = risky + _escrow(period, time)

        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(problem.gain, (x,), (jnp.ones_like(x),))

        (gain, slope), (_, curvature) = jax.jvp(with_slope, (spots,), (jnp.ones_like(spots),))
        cost = period.rate * gain - period.carry * spots * slope - (vols * risky) ** 2 / 2 * curvature
        return lambda hold, spots, dt: jnp.where(
            contract.american, paste(hold, problem.gain(spots), cost * dt, outer), hold
        )

    away = -contract.sign * (period.carry - vols**2 / 2) * branches.dt / grid.spacing
    # Once the drift crosses a node in each step there is no parabola to paste.
    resolved = lax.stop_gradient(jnp.clip(2 - 2 * abs(away), 0, 1))
    sign = jnp.where(contract.american, contract.sign, 0)
    interest, income = sign * period.rate * contract.strike, sign * (period.rate - period.carry)

    def exercise(hold: Array, spots: Array, dt: Array) -> Array:
        cost = larger(income * dt * spots - interest * dt, 0)
        # Exercise saves at most the cost of waiting. Any more would be clipping the ripples of a projection.
        value, most = paste(hold, problem.gain(spots), resolved * cost, outer, away), hold + 1.05 * cost
        return jnp.where(value < most, value, most)

    return exercise


def _inner(x: Array) -> Array:
    return x[1:-1] if x.ndim else x


def _widens(problem: Problem) -> bool:
    """Whether the nodes may have to follow two barriers that move apart."""
    contract = problem.contract
    return (
        bool(problem.knock) and contract.monitoring is None and not (contract.lower is None or contract.upper is None)
    )


def _time(problem: Problem, period: Period, grid: Grid, done: Array) -> Array:
    """The time into the period after `done` steps back. Each step's length goes as the square of the spacing."""
    share = done / grid.steps
    if _widens(problem):
        last = grid.spacing_at(period.length)
        share = (
            share * last / jnp.maximum(grid.spacing + share * (last - grid.spacing), last / 2 * jnp.minimum(share, 1))
        )
    return period.length * (1 - share)


def _escrow(period: Period, time: Array) -> Array:
    return period.escrow * jnp.exp(period.carry * (time - period.length))


def _vols(problem: Problem, period: Period, grid: Grid, time: Array) -> Array:
    _, model, root, nodes, _ = problem
    if not isinstance(model, LocalVol):
        return period.vol
    logs = grid.logs(nodes, time)
    logs = jnp.log(to_spots(root, logs) + _escrow(period, time)) if is_escrowed(model) else logs + jnp.log(root)
    return model.along(period.vol, logs)


def _branches(problem: Problem, period: Period, grid: Grid, vols: Array, done: Array) -> Branches:
    """The step that matches the forward and the variance of the log, or comes as near as probabilities allow."""
    dt: Numeric = period.length / grid.steps
    spacing, velocity = grid.spacing, grid.velocity
    if _widens(problem):
        time = _time(problem, period, grid, done)
        dt = time - _time(problem, period, grid, done + 1)
        spacing, velocity = grid.spacing_at(time), velocity + grid.widening * problem.nodes
    dt = grid.pace * dt
    slip = (period.carry - velocity) * dt
    growth, rise, fall = jnp.expm1(slip), jnp.expm1(spacing), -jnp.expm1(-spacing)
    moving = (vols**2 * dt + (slip - vols**2 * dt / 2) ** 2) / spacing**2
    least = jnp.where(growth > 0, growth / rise, -growth / fall)
    moving = jnp.where(moving < least, least, moving)
    moving = jnp.where(moving > 1, 1, moving)
    up = jnp.clip((growth + moving * fall) / (rise + fall), -1, 2)
    discount = jnp.exp(-period.rate * dt)
    return Branches(discount * up, discount * (moving - up), -jnp.expm1(-period.rate * dt), dt)


@jax.custom_batching.custom_vmap
def _any_option(flags: Array) -> Array:
    """The flags, which under `vmap` become true if they are for any option. A `cond` on them stays a branch."""
    return flags


@_any_option.def_vmap
def _any_in_chunk(size: int, mapped: Any, flags: Array) -> tuple[Array, bool]:
    return _any_option(flags.any(axis=0)), False
