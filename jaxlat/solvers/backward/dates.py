"""Crossing a date backward: the contract's events, then the dividend, and last American exercise."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Value, Values
from jaxlat.models import is_escrowed, pays_from_spot
from jaxlat.numerics import Function, Mask, Numeric, choose, epsilon, larger, once
from jaxlat.numerics.piecewise import Piece, Piecewise
from jaxlat.numerics.projection import Span, positive_part, projected
from jaxlat.solvers.backward.grid import to_logs, to_spots
from jaxlat.solvers.backward.problem import Layers, Leg
from jaxlat.solvers.backward.readout import Reading

_NO_LEVEL = 1e30
"""It stands for an infinite one, which would spoil derivatives."""


def at_expiry(leg: Leg) -> Layers:
    """The values at the end of the last period."""
    problem, contract, date = leg.problem, leg.problem.contract, _Date(leg)
    if problem.early and contract.has_linear_gain and not date.events:
        # Only a dividend parts the American's choice from the payoff, so that one kink serves both.
        date.spots = jnp.where(date.loses_by_waiting, date.cum_dividend, date.spots)
        layers = date.settled(contract.final_values(date))
    else:
        # A sampled payoff holds that choice already, and the nodes' own gains would clip its ripples.
        values, is_sampled = contract.final_values(date), not (contract.has_linear_gain or contract.has_own_events)
        layers = date.settled(values, values[0] if is_sampled else date.gain)
    if (mesh := problem.mesh) is None:
        return layers
    return tuple(values[None] + jnp.zeros_like(mesh.factors)[:, None] for values in layers)


def cross(leg: Leg, later: Leg, layers: Layers, now: Array) -> Layers:
    """If it is to happen `now`: from the values at the start of the `later` leg to those at the end of this one."""

    def of_one_factor(layers: Layers) -> Layers:
        date = _Date(leg)
        return choose(now, date.settled(date.carried_back(later, layers), date.gain), layers)

    return (jax.vmap(of_one_factor) if leg.problem.mesh else of_one_factor)(layers)


def changes_values(leg: Leg) -> Mask:
    """Whether there is anything to cross on the period's date. Without a mesh, the nodes themselves change."""
    return leg.problem.mesh is None or leg.period.ex_date | _Date(leg).has_events


class _Date:
    """The nodes at the end of a period. It is the `Date` that events see."""

    def __init__(self, leg: Leg) -> None:
        problem, period, _ = leg
        self.leg, self.problem, self.period = leg, problem, period
        self.time, self.is_on = period.end, period.ends_on
        self.events = [(event, event.is_due(self)) for event in problem.contract.events()]
        self.has_events = functools.reduce(operator.or_, [due for _, due in self.events], jnp.bool(False))
        # A branch is more to compile, which pays only beside the lattice's cheap steps.
        self.skips = problem.mesh is None and not problem.reversible
        self.risky = leg.risky(period.length)
        self.cum_dividend = leg.spots(self.risky, period.length)
        self.spots = period.ex_dividend(self.cum_dividend)
        self.gain = problem.contract.gain(self.cum_dividend)
        self.noise = 4 * epsilon(self.time) * (self.cum_dividend + abs(self.gain))
        better_before = period.ex_date & (self.gain > problem.contract.gain(self.spots)).any()
        self.loses_by_waiting = problem.contract.american & better_before

    def split(self, level: Numeric, below: Value, above: Value, tie: str = "above") -> Piecewise:
        period, level = self.period, jnp.clip(level, -1, _NO_LEVEL)
        before = jnp.where(level > 0, (level + period.cash) / period.kept - period.escrow, 0)
        # A spot that the dividend takes to 0 is at a level of 0, and so on the side of the tie.
        before = jnp.where((level == 0) & (tie == "below"), period.cash / period.kept - period.escrow, before)
        position = self.leg.position(to_logs(self.problem.root, before), period.length)
        cut = jnp.where(level < _NO_LEVEL, position - self.problem.nodes, _NO_LEVEL)
        return Piecewise(self._of(above).within(Span(low=cut)) + self._of(below).within(Span(high=cut)))

    def maximum(self, first: Value, second: Value) -> Piecewise:
        return self._of(first).maximum(self._of(second), self.noise)

    def sampled(self, payoff: Function) -> Array:
        problem, period, grid = self.leg
        american = problem.contract.american

        def at(positions: Array) -> Array:
            places = positions if problem.stretch is None else problem.stretch.at(positions)
            spots = to_spots(problem.root, grid.logs(places, period.length)) + period.escrow
            after = payoff(period.ex_dividend(spots))
            return after if american is False else jnp.where(american, larger(payoff(spots), after), after)

        return projected(at, problem.nodes)

    def carried_back(self, later: Leg, layers: Layers) -> Layers:
        """The later period's values, at the spots to which the dividend takes these nodes."""
        problem, period, _ = self.leg
        dividends = problem.model.dividends
        if problem.mesh is not None and dividends is None:
            return layers
        spots, logs = self.risky, self.leg.logs(period.length)
        if dividends is not None:
            spots = period.kept * spots - (0 if is_escrowed(problem.model) else period.cash)
            logs = to_logs(problem.root, spots)
        bounded = [False] * (len(layers) - 1) + [problem.guards is not None]
        readings = [Reading(later, *each) for each in zip(layers, bounded, strict=True)]
        holds = tuple(once(reading.at_nodes(larger(spots, 0), logs)) for reading in readings)
        if not pays_from_spot(problem.model):
            return holds

        def with_kink() -> Layers:
            """A dividend larger than the spot leaves 0."""
            ripple = positive_part(spots, self.noise) - larger(spots, 0)
            return tuple(once(hold + each.slope_at_zero * ripple) for hold, each in zip(holds, readings, strict=True))

        return problem.if_needed(spots[0] < 0, with_kink, holds) if self.skips else with_kink()

    def settled(self, after: Values, gain: Value | None = None) -> Layers:
        """The values at the nodes just before the date, where an American may take `gain`, from those after it."""
        problem, values = self.problem, list(map(self._of, after))
        for event, due in self.events:
            earlier = map(self._of, event.apply(tuple(values), self))
            values = [new.unless(~due, old) for new, old in zip(earlier, values, strict=True)]

        if gain is None or not problem.early or not (self.events or problem.model.dividends is not None):
            return self._on_nodes(values)
        exercises = self.loses_by_waiting | (problem.contract.american & self.has_events)

        def exercised() -> Layers:
            return self._on_nodes([self.maximum(values[0], gain).unless(~exercises, values[0]), *values[1:]])

        if self.events or not self.skips:
            return exercised()
        return problem.if_needed(exercises, exercised, self._on_nodes(values))

    def _on_nodes(self, values: list[Piecewise]) -> Layers:
        problem, _, grid = self.leg
        others = tuple(map(Piecewise.projected, values[:-1]))
        if (barriers := problem.guards) is None:
            return *others, values[-1].projected()
        low, high, nothing = grid.lowest - problem.nodes, grid.highest - problem.nodes, 0 * problem.nodes
        alive = Piecewise([Piece(nothing, Span()), *values[-1].within(Span(low, high))]).projected()
        edge = problem.on_barrier(barriers, others, self.gain) + nothing
        return *others, jnp.where(grid.emptied, edge, _absorb(alive, edge, low, high, self._odds_down()))

    def _odds_down(self) -> Array:
        """Of a step down against a step up, at each node."""
        problem, period, grid = self.leg
        if problem.mesh is not None:  # beside the error of implicit steps, the tilt is too small to matter
            return jnp.ones_like(self.time)
        variance = problem.model.coefficients(period.middle, problem.root[None, None], problem.root).variance
        lag = grid.velocities(problem.nodes) - period.carry
        tilt = 1 + 2 * lag / (jnp.squeeze(variance) + 1e-12)
        return jnp.exp(jnp.clip(tilt * grid.spacing_at(period.length), -1, 1))

    def _of(self, value: Value) -> Piecewise:
        return Piecewise.of(value, self.problem.nodes)


def _absorb(values: Array, edge: Array, low: Array, high: Array, tilts: Array) -> Array:
    """Impose the barriers' values, `edge`, on a function that has been restricted to the nodes between them.

    The projection spills one node past a barrier. The density of the paths that survive is odd about it, apart
    from the drift's tilt, so the spill is reflected back. A constant `edge` must come out unchanged, and its
    projection is 1 + 1/24 one node inside and -1/24 one node outside.
    """
    for distance, side, tilt in ((-low, 1, tilts), (high, -1, 1 / tilts)):
        spill, on_barrier = jnp.roll(values, 2 * side), jnp.roll(edge, side)
        values = jnp.where(distance == 1, values - tilt * spill - (1 + tilt) * on_barrier / 24, values)
    return jnp.where((low < 0) & (high > 0), values, edge)
