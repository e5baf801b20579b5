"""The explicit scheme: trinomial steps under a lognormal model."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import SpotContract
from jaxlat.numerics import Pair, clamp, fusion, larger, largest_in_chunk, pick, set_interior, smaller, with_curvature
from jaxlat.solvers.backward import Layers, Leg, State, gain_line
from jaxlat.solvers.lattice.pasting import paste
from jaxlat.solvers.lattice.reach import vol_at
from jaxlat.solvers.timeline import Period

_Exercise = Callable[[Array, Array, Array], Array]
"""(holding values, spots, dt) -> values with American exercise."""


class Branches(NamedTuple):
    """One step's discounted probabilities."""

    down: Array
    up: Array
    loss: Array
    """The share of the value that discounting takes."""
    outer: Array
    """The mean of `down` and `up`, away from the ends."""
    gap: Array
    """Between neighbouring nodes, in log spot."""
    dt: Array

    def hold(self, below: Array, own: Array, above: Array) -> Array:
        """The holding values. Written as a change, float32 does not round the weights' sum."""
        return own + (self.down * (below - own) + self.up * (above - own) - self.loss * own)


class _Stepper:
    """The steps of one block, at the problem's nodes."""

    def __init__(self, leg: Leg, midway: Array, done: Array) -> None:
        self.leg, self.midway = leg, midway
        problem, period, grid = leg
        self.vol = vol_at(problem.model, period.middle)
        self.steady = _branches(leg, self.vol, done)
        self.risky = leg.risky(midway)
        self.exercise = self._exercise_rule() if problem.early else None
        self.inside = (problem.nodes > grid.lowest) & (problem.nodes < grid.highest)

    def step(self, successors: Sequence[Layers], done: Array, exercisable: bool = True) -> Layers:
        """From the values below, at and above each node. A period's last step is partial, and any more do nothing."""
        problem, _, grid = leg = self.leg
        share, done = jnp.clip(grid.steps - done, 0, 1), jnp.minimum(done, grid.steps)
        time = _time(leg, done + 1)
        if problem.widens:
            branches = _branches(leg, self.vol, done)
            spots = leg.risky(time)
        else:
            branches, spots = self.steady, self.risky * jnp.exp(grid.velocity * (time - self.midway))
        spots = leg.spots(spots, time)

        new = list(map(branches.hold, *successors))
        if exercisable and self.exercise is not None:
            new[0] = self.exercise(new[0], spots, branches.dt)
        if barriers := problem.contract.barriers():
            edge = problem.on_barrier(barriers, tuple(new), problem.contract.gain(spots))
            new[-1] = jnp.where(self.inside, new[-1], edge)
        return tuple(old + share * (values - old) for old, values in zip(successors[1], new, strict=True))

    def steps_held(self, values: Array, done: Array) -> Array:
        """For how many steps exercise cannot pay, as for a put before an ex-date.

        A step lowers the least time value by at most the highest cost of waiting. `paste` acts within three of those.
        """
        (contract, *_), period, grid = self.leg
        times = jnp.stack([_time(self.leg, done), 0 * done])[:, None]
        spots = self.leg.spots(self.risky[None] * jnp.exp(grid.velocity * (times - self.midway)), times)
        interest, income = _waiting_cost(contract, period)
        cost = jnp.max(interest + income * spots) * period.length / grid.steps
        margin = jnp.min(values - contract.gain(spots[0])) * jnp.exp(-abs(period.rate) * period.length)
        return jnp.where(cost > 0, jnp.clip(margin / cost - 4, 0, grid.steps) * (contract.barriers() is None), jnp.inf)

    def _exercise_rule(self) -> _Exercise:
        """The cost of waiting is minus the pricing operator on the payoff."""
        contract, period, branches, vol = self.leg.problem.contract, self.leg.period, self.steady, self.vol
        outer = jnp.clip(branches.outer, 1e-3, 0.45)
        if not contract.has_linear_gain:
            spots = self.leg.spots(self.risky, self.midway)
            gain, slope, curvature = with_curvature(contract.gain, spots)
            cost = period.rate * gain - period.carry * spots * slope - (vol * self.risky) ** 2 / 2 * curvature
            return lambda hold, spots, dt: jnp.where(
                contract.american, paste(hold, contract.gain(spots), cost * dt, outer), hold
            )

        (cash, units), (interest, income) = gain_line(contract), _waiting_cost(contract, period)
        away = -jnp.sign(units) * (period.carry - vol**2 / 2) * branches.dt / branches.gap
        # Once the drift crosses a node in each step there is no parabola to paste.
        resolved = lax.stop_gradient(jnp.clip(2 - 2 * abs(away), 0, 1))

        def exercise(hold: Array, spots: Array, dt: Array) -> Array:
            cost = larger(income * dt * spots + interest * dt, 0)
            # Exercise saves at most the cost of waiting. Any more would be clipping the ripples of a projection.
            return smaller(paste(hold, cash + units * spots, resolved * cost, outer, away), hold + 1.05 * cost)

        return exercise


def advance(leg: Leg, start: State, done: Array, most: int) -> State:
    """Up to `most` steps back through a period, `done` of whose steps are behind. An even `most` is never exceeded."""
    problem, _, grid = leg
    layers, done = start.layers, jnp.minimum(done, grid.steps)
    midway = _time(leg, (done + jnp.minimum(done + most, grid.steps)) / 2)
    if problem.fuses:
        return State(_take_fused_steps(leg, layers, midway, done, most))
    stepper = _Stepper(leg, midway, done)

    def step(source: Layers, done: Array, exercisable: bool = True) -> Layers:
        return stepper.step([tuple(x[k : len(x) - 2 + k] for x in source) for k in range(3)], done, exercisable)

    def turn(exercisable: bool, _: int, state: tuple[Layers, Layers, Array]) -> tuple[Layers, Layers, Array]:
        # Writing into the other of two vectors lets XLA work in place.
        first, second, done = state
        second = tuple(map(set_interior, second, step(first, done, exercisable)))
        return tuple(map(set_interior, first, step(second, done + 1, exercisable))), second, done + 2

    padded = _padded(layers)
    if problem.reversible:
        padded, _ = lax.fori_loop(0, most, lambda _, x: (_padded(step(*x)), x[1] + 1), (padded, done))
        return State(pick(padded, slice(1, -1)))

    left, state = jnp.minimum(grid.steps - done, most), (padded, padded, done)
    held: Array | np.int32 = np.int32(0)
    turns = largest_in_chunk(_turns(left)) if problem.keeps_in_step else np.int32(most // 2)
    if problem.early and problem.keeps_in_step and problem.contract.has_linear_gain and not problem.widens:
        # Steps in which no option of the chunk can be exercised cost a fifth as much.
        safe = stepper.steps_held(layers[0], done)
        held = -largest_in_chunk(-jnp.where(safe < left, _turns(safe) - 1, turns))
        state = lax.fori_loop(0, held, functools.partial(turn, False), state)
        held = jnp.maximum(held, 0)
    state = lax.fori_loop(held, turns, functools.partial(turn, True), state)
    return State(pick(state[0], slice(1, -1)))


def _take_fused_steps(leg: Leg, layers: Layers, midway: Array, first: Array, most: int) -> Layers:
    def twice(_: int, state: tuple[Layers, Array]) -> tuple[Layers, Array]:
        """The nodes' terms are worked out afresh, which costs less than reading them from memory."""
        layers, done = state

        @functools.cache
        def stepper(offset: float) -> _Stepper:
            problem, period, grid = leg
            return _Stepper(Leg(problem._replace(nodes=problem.nodes + offset), period, grid), midway, first)

        def one(start: int, number: int, offset: float, successors: Sequence[Layers]) -> Layers:
            return stepper(offset).step(successors, done + (start + number))

        for start in (0, fusion.reach()):
            layers = fusion.fused_steps(functools.partial(one, start), layers, fusion.reach(), branches=3)
        return layers, done + 2 * fusion.reach()

    return lax.fori_loop(0, most // (2 * fusion.reach()), twice, (layers, first))[0]


def _turns(steps: Array) -> Array:
    return jnp.ceil(steps / 2).astype(np.int32)


def _waiting_cost(contract: SpotContract, period: Period) -> Pair:
    """For a linear gain, waiting costs the first of these a year, plus the second times the spot."""
    cash, units = gain_line(contract)
    interest, income = period.rate * cash, (period.rate - period.carry) * units
    return jnp.where(contract.american, interest, 0), jnp.where(contract.american, income, 0)


def _padded(layers: Layers) -> Layers:
    """With a neighbour for each end, which gets no weight."""
    return tuple(jnp.pad(values, 1) for values in layers)


def _time(leg: Leg, done: Array) -> Array:
    """The time into the period after `done` steps back. Each step's length goes as the square of the spacing."""
    problem, period, grid = leg
    share = done / grid.steps
    if problem.widens:
        last = grid.spacing_at(period.length)
        # The floor is for a partial step, which looks past the start of the period.
        share *= last / jnp.maximum(grid.spacing + share * (last - grid.spacing), jnp.minimum(last, grid.spacing) / 2)
    return period.length * (1 - share)


def _branches(leg: Leg, vol: Array, done: Array) -> Branches:
    """The step that matches the forward and the variance of the log, or comes as near as probabilities allow."""
    problem, period, grid = leg
    time, dt = _time(leg, done), period.length / grid.steps
    if problem.widens:
        dt = time - _time(leg, done + 1)
    dt = grid.timing * dt
    gap, velocity = grid.spacing_at(time), grid.velocities(problem.nodes) if problem.widens else grid.velocity
    slip = jnp.clip((period.carry - velocity) * dt, -gap, gap)
    growth, rise, fall = jnp.expm1(slip), jnp.expm1(gap), -jnp.expm1(-gap)

    # The chance of leaving the node, which must leave neither branch negative.
    moves = (vol**2 * dt + (slip - vol**2 * dt / 2) ** 2) / gap**2
    least = growth / jnp.where(growth > 0, rise, -fall)
    moves = clamp(moves, least, 1)
    loss = -jnp.expm1(-period.rate * dt)
    scale = (1 - loss) / (fall + rise)
    down, up = scale * (moves * rise - growth), scale * (moves * fall + growth)

    # So far out that the value is linear in the spot, the ends need only match the forward.
    bottom, top = (problem.nodes == end for end in (0, len(problem.nodes) - 1))
    downs = jnp.where(bottom, 0, jnp.where(top, (loss - 1) * growth / fall, down))
    ups = jnp.where(top, 0, jnp.where(bottom, (1 - loss) * growth / rise, up))
    return Branches(downs, ups, loss, (down + up) / 2, gap, dt)
