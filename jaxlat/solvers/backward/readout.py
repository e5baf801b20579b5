"""Values between the nodes: on another period's grid, and at today's spot."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import SpotContract, Value, Values
from jaxlat.models import OneAsset, is_escrowed
from jaxlat.numerics import (
    Function,
    Numeric,
    Pair,
    at_least,
    cell_of,
    choose,
    clamp,
    dot,
    epsilon,
    forward_differences,
    lagrange_matrix,
    larger,
    log_limit,
    newton,
    once,
    polynomial,
    take,
    with_slope,
)
from jaxlat.solvers.backward.problem import Layers, Leg

_STENCIL = 6
LEAST_SPOT = 1e-10
"""It stands in for a spot of 0, which has no log."""


def value_today(leg: Leg, model: OneAsset, layers: Layers) -> Array:
    """The value at the `model`'s own spot and factor, which carry their derivatives, given the first leg."""
    problem, spot = leg.problem, model.spot
    if problem.mesh is not None:
        layers = tuple(_at_factor(problem.mesh.factors, values, model.factor()) for values in layers)
    risky = spot - leg.period.escrow_at(0) if is_escrowed(model) else spot
    values, risky = [], at_least(risky, LEAST_SPOT)
    for state, layer in enumerate(layers, start=1):
        reading = Reading(leg, layer, bounded=problem.guards is not None and state == len(layers))
        values.append(reading.with_exercise(spot, risky) if problem.early and state == 1 else reading.at_spot(risky))
    return after_todays_events(problem.contract, spot, tuple(values))


def after_todays_events(contract: SpotContract, spot: Array, values: Values) -> Array:
    """The price, from the values in each state once today's events are over."""
    today = Today(spot)
    for event in contract.events():
        if event.falls_today:
            values = choose(event.is_due(today), event.apply(values, today), values)
    price = contract.value_today(tuple(value + 0 * spot for value in _plain(values)))
    if (terms := contract.between_dates(today.time, spot)) is None:
        return price
    return jnp.where((spot >= terms.call_trigger) & (price > terms.call_price), terms.call_price, price)


class Today:
    """The `Date` at which the spot is known, so that nothing needs placing between nodes."""

    def __init__(self, spot: Array) -> None:
        self.time, self.spots = jnp.zeros_like(spot), spot

    def is_on(self, times: Array) -> Array:
        return times == 0

    def split(self, level: Numeric, below: Value, above: Value, tie: str = "above") -> Array:
        below, above = _plain((below, above))
        return jnp.where(self.spots >= level if tie == "above" else self.spots > level, above, below)

    def maximum(self, first: Value, second: Value) -> Array:
        return larger(*_plain((second, first)))

    def sampled(self, payoff: Function) -> Array:
        return payoff(self.spots)


def _plain(values: Values) -> tuple[Array, ...]:
    """Today no value has pieces."""
    return cast(tuple[Array, ...], values)


def _at_factor(factors: Array, values: Array, factor: Array | None) -> Array:
    if factor is None:
        return values[0]
    first = jnp.clip(jnp.sum(factors < factor, dtype=np.int32) - _STENCIL // 2, 0, len(factors) - _STENCIL)
    factors, values = _window(factors, first, _STENCIL), _window(values, first, _STENCIL)
    # As changes from one row, a value that the factor does not move is read exactly.
    return values[0] + dot(lagrange_matrix(factors, factor), values - values[:1])


class Reading:
    """An interpolant through the values at the start of a grid.

    If they are `bounded`, they are smooth only between the barriers, and its stencil slides off those.
    """

    def __init__(self, leg: Leg, values: Array, bounded: bool) -> None:
        self.leg, self.values, self.bounded = leg, values, bounded
        self.root, self.spots, self.top = leg.problem.root, leg.risky(0), len(values) - 1
        self.low: Numeric = jnp.clip(leg.grid.lowest, 0, self.top) if bounded else 0
        self.high: Numeric = jnp.clip(leg.grid.highest, 0, self.top) if bounded else self.top

    @property
    def slope_at_zero(self) -> Array:
        return _slope(self.spots[:2], self.values[:2])

    def at_nodes(self, spots: Array, logs: Array) -> Array:
        """At a vector of spots. Beyond the grid the values are straight, and past a barrier they go on smoothly."""
        # Less its straight upper end a call is bounded, so that a polynomial in the log suits it at any spacing.
        trend = _slope(self.spots[-2:], self.values[-2:])
        values, position = self.values - trend * self.spots, self.leg.position(logs, 0)
        within = clamp(position, self.low, self.high)
        first = self._first(within, self.low, self.high)
        # XLA does not vectorise a look-up, nor what it fuses with one. So the differences are taken beforehand.
        table = jnp.stack(forward_differences([values[k:][: self.top + 2 - _STENCIL] for k in range(_STENCIL)]))
        index = first.astype(np.int32)[None] + table.shape[1] * np.arange(_STENCIL, dtype=np.int32)[:, None]
        result = newton(list(once(take(table.ravel(), index))), within - first)
        result += jnp.where(position < 0, _slope(self.spots[:2], values[:2]) * (spots - self.spots[0]), 0)
        if self.bounded:  # by a parabola, since a higher degree would magnify noise
            beyond = jnp.clip(position - within, -4, 4)
            below = polynomial(_window(values, self.low, 3), beyond)
            above = polynomial(_window(values, self.high - 2, 3), beyond + 2)
            result = jnp.where((position < self.low) & (self.leg.grid.lowest >= 0), below, result)
            result = jnp.where((position > self.high) & (self.leg.grid.highest <= self.top), above, result)
        return result + trend * spots

    def at_spot(self, spot: Array, smooth: tuple[Numeric, Numeric] | None = None) -> Array:
        """At one spot, from the nodes of a `smooth` stretch as far as it has enough."""
        position = self._position(spot)
        first = self._first(lax.stop_gradient(position), *(smooth or (self.low, self.high)))
        values, logs = _window(self.values, first, _STENCIL), _window(self.leg.logs(0), first, _STENCIL)
        # Less its chord, a value that is straight in the spot is read exactly. Moves from the root keep their digits.
        moves = self.root * jnp.expm1(jnp.minimum(logs, log_limit(logs)))
        trend = _slope(moves[:: _STENCIL - 1], values[:: _STENCIL - 1])
        return polynomial(values - trend * moves, position - first) + trend * (spot - self.root)

    def with_exercise(self, spot: Array, risky: Array) -> Array:
        """At today's spot. The value's curvature jumps at the exercise boundary, so only held nodes are read."""
        contract, position = self.leg.problem.contract, lax.stop_gradient(self._position(risky))
        low, high = self._held_around(position)
        value, slope = with_slope(lambda risky: self.at_spot(risky, (low, high)), risky)
        gain, gain_slope = with_slope(contract.gain, spot)
        # Past the exercise boundary the held side's parabola turns back up, away from the payoff.
        turned = jnp.where(slope < gain_slope, position < low, position > high)
        return jnp.where(contract.american & ((low > high) | turned), gain, value)

    def _held_around(self, position: Array) -> Pair:
        """The first and the last node of the stretch about `position` on which the option is not exercised."""
        problem, period, grid = self.leg
        contract, nodes, spots = problem.contract, problem.nodes, self.leg.spots(self.spots, 0)
        gains = contract.gain(spots)
        # The lattice's partial step leaves exercised nodes a second-order hair off the payoff.
        glide = 0 if problem.mesh else (abs(grid.velocity) + abs(period.carry)) * period.length / grid.steps
        slack = (8 * epsilon(spots) + glide**2 / 8) * (abs(self.values) + spots)
        exercised = contract.american & (self.values - gains < slack) & (abs(gains) > slack)
        exercised &= (nodes > self.low) & (nodes < self.high)
        below = jnp.max(jnp.where(exercised & (nodes <= position), nodes, -jnp.inf))
        above = jnp.min(jnp.where(exercised & (nodes >= position), nodes, jnp.inf))
        # A barrier's node counts as exercised if its neighbour does, unless its rebate is worth more.
        pays_more = self.values > gains + slack
        lowest_paid, highest_paid = ((pays_more & (nodes == end)).any() for end in (self.low, self.high))
        below = jnp.where((above == self.low + 1) & (position < above) & ~lowest_paid, self.low, below)
        above = jnp.where((below == self.high - 1) & (position > below) & ~highest_paid, self.high, above)
        return jnp.maximum(self.low, below + 1), jnp.minimum(self.high, above - 1)

    def _position(self, spot: Array) -> Array:
        return self.leg.position(jnp.log1p((spot - self.root) / self.root), 0)

    def _first(self, position: Array, low: Numeric, high: Numeric) -> Array:
        """The stencil's first node. If it does not fit from `low` to `high`, it still crosses no barrier."""
        first = jnp.clip(cell_of(position) - (_STENCIL // 2 - 1), low, high + 1 - _STENCIL)
        first = jnp.clip(first, self.low, self.high + 1 - _STENCIL)
        return once(lax.stop_gradient(jnp.clip(first, 0, self.top + 1 - _STENCIL)))


def _window(values: Array, first: Numeric, size: int) -> Array:
    return lax.dynamic_slice_in_dim(values, jnp.int32(first), size, allow_negative_indices=False)


def _slope(spots: Array, values: Array) -> Array:
    run = spots[1] - spots[0]
    return (values[1] - values[0]) / jnp.where(run > 0, run, jnp.inf)
