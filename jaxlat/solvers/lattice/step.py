"""Trinomial steps within one period."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Vanilla
from jaxlat.models import LocalVol
from jaxlat.numerics.arrays import larger
from jaxlat.solvers.lattice.grid import Grid, to_spots
from jaxlat.solvers.lattice.pasting import paste
from jaxlat.solvers.lattice.problem import Layers, Problem
from jaxlat.solvers.timeline import Period, is_escrowed


class Branches(NamedTuple):
    """One step. Discounted, its probabilities are `moving * rising + push` up and the rest of `moving` down."""

    moving: Array
    rising: Array
    push: Array
    loss: Array
    """The share of the value that discounting takes."""
    dt: Array

    def hold(self, values: Array) -> Array:
        """The inner nodes' holding values. Written as a change, float32 does not round the weights' sum."""
        below, inner, above = values[:-2], values[1:-1], values[2:]
        across = above - below
        return inner + (self.moving * (below - inner + self.rising * across) + self.push * across - self.loss * inner)


def take_steps(problem: Problem, period: Period, grid: Grid, layers: Layers, done: Array, count: int) -> Layers:
    """`count` steps back through a period, `done` of whose steps are behind. Steps past its start do nothing."""
    nodes, done = problem.nodes[1:-1], jnp.minimum(done, grid.steps)
    midway = _time(problem, period, grid, (done + jnp.minimum(done + count, grid.steps)) / 2)
    vols = _vols(problem, period, grid, nodes, midway)
    steady = _branches(problem, period, grid, nodes, vols, done)
    risky = to_spots(problem.root, grid.logs(nodes, midway))
    exercise = _exercise_rule(problem, period, grid, steady, risky, vols, midway) if problem.early else None
    ratio = jnp.exp(grid.spacing)

    def with_ends(inner: Array) -> Array:
        """So far out, the value is linear in the spot."""
        bottom, top = inner[:1] - (inner[1:2] - inner[:1]) / ratio, inner[-1:] + (inner[-1:] - inner[-2:-1]) * ratio
        return jnp.concatenate([bottom, inner, top])

    def step(layers: Layers, done: Array) -> Layers:
        share = jnp.clip(grid.steps - done, 0, 1)
        done = jnp.minimum(done, grid.steps)
        time = _time(problem, period, grid, done + 1)
        if problem.widens:
            branches = _branches(problem, period, grid, nodes, vols, done)
            spots = to_spots(problem.root, grid.logs(nodes, time))
        else:
            branches, spots = steady, risky * jnp.exp(grid.velocity * (time - midway))
        spots = spots + period.escrow_at(time) if is_escrowed(problem.model) else spots

        new = [branches.hold(values) for values in layers]
        if exercise is not None:
            new[0] = exercise(new[0], spots, branches.dt)
        if problem.knock is not None:
            inside = (nodes > grid.lowest) & (nodes < grid.highest)
            new[-1] = jnp.where(inside, new[-1], problem.on_barrier(tuple(new), problem.gain(spots)))
        return tuple(with_ends(old[1:-1] + share * (inner - old[1:-1])) for old, inner in zip(layers, new, strict=True))

    return lax.fori_loop(0, count, lambda _, state: (step(*state), state[1] + 1), (layers, done))[0]


def odds_down(problem: Problem, period: Period, grid: Grid) -> Array:
    """Of a step down against a step up, at each node at the end of the period."""
    vols = _vols(problem, period, grid, problem.nodes, period.length)
    lag = grid.velocity + grid.widening * problem.nodes - period.carry
    return jnp.exp(jnp.clip((1 + 2 * lag / (vols**2 + 1e-12)) * grid.spacing_at(period.length), -1, 1))


def _exercise_rule(
    problem: Problem, period: Period, grid: Grid, branches: Branches, risky: Array, vols: Array, time: Array
) -> Callable[[Array, Array, Array], Array]:
    """(holding values, spots, dt) -> values with American exercise, for the steps around `time`.

    The cost of waiting is minus the pricing operator on the payoff.
    """
    contract = problem.contract
    outer = jnp.clip(branches.moving / 2, 1e-3, 0.45)
    if not isinstance(contract, Vanilla):
        spots = risky + period.escrow_at(time)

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


def _time(problem: Problem, period: Period, grid: Grid, done: Array) -> Array:
    """The time into the period after `done` steps back. Each step's length goes as the square of the spacing."""
    share = done / grid.steps
    if problem.widens:
        last = grid.spacing_at(period.length)
        # The floor is for a partial step, which looks past the start of the period.
        share *= last / jnp.maximum(grid.spacing + share * (last - grid.spacing), jnp.minimum(last, grid.spacing) / 2)
    return period.length * (1 - share)


def _vols(problem: Problem, period: Period, grid: Grid, nodes: Array, time: Array) -> Array:
    model, root = problem.model, problem.root
    if not isinstance(model, LocalVol):
        return period.vol
    logs = grid.logs(nodes, time)
    logs = jnp.log(to_spots(root, logs) + period.escrow_at(time)) if is_escrowed(model) else logs + jnp.log(root)
    return model.along(period.vol, logs)


def _branches(problem: Problem, period: Period, grid: Grid, nodes: Array, vols: Array, done: Array) -> Branches:
    """The step that matches the forward and the variance of the log, or comes as near as probabilities allow."""
    dt, spacing, velocity = period.length / grid.steps, grid.spacing, grid.velocity
    if problem.widens:
        time = _time(problem, period, grid, done)
        dt = time - _time(problem, period, grid, done + 1)
        spacing, velocity = grid.spacing_at(time), velocity + grid.widening * nodes
    dt = grid.pace * dt
    slip = (period.carry - velocity) * dt
    growth, rise, fall = jnp.expm1(slip), jnp.expm1(spacing), -jnp.expm1(-spacing)
    moving = (vols**2 * dt + (slip - vols**2 * dt / 2) ** 2) * (1 / spacing**2)
    least = growth * jnp.where(growth > 0, 1 / rise, -1 / fall)
    moving = jnp.where(moving < least, least, jnp.where(moving > 1, 1, moving))
    loss = -jnp.expm1(-period.rate * dt)
    return Branches((1 - loss) * moving, fall / (rise + fall), growth * ((1 - loss) / (rise + fall)), loss, dt)
