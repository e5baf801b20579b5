"""Values between the nodes: on another period's grid, and at today's spot."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.stencil import cell_of, forward_differences, newton, polynomial, take
from jaxlat.solvers.lattice.grid import Grid, to_spots
from jaxlat.solvers.lattice.problem import Layers, Problem
from jaxlat.solvers.timeline import Period

_STENCIL = 6


def value_today(problem: Problem, period: Period, grid: Grid, layers: Layers, risky: Array) -> Array:
    """The value at today's spot, whose `risky` part carries the derivatives, given the first period."""
    barriers = problem.barriers
    reading = Reading(problem, grid, layers[0], bounded=barriers is not None and barriers.knock == "out")
    value = reading.with_exercise(period, risky) if problem.early else reading.at_spot(risky)
    if barriers is None:
        return value
    hit = barriers.are_hit_today(problem.model.spot)
    if barriers.knock == "out":
        return jnp.where(hit, barriers.rebate, value)
    return jnp.where(hit, value, Reading(problem, grid, layers[1], bounded=True).at_spot(risky))


class Reading:
    """An interpolant through the values at the start of a grid.

    If they are `bounded`, they are smooth only between the barriers, and its stencil slides off those.
    """

    def __init__(self, problem: Problem, grid: Grid, values: Array, bounded: bool) -> None:
        self.problem, self.grid, self.values, self.bounded = problem, grid, values, bounded
        self.spots, self.top = to_spots(problem.root, grid.logs(problem.nodes, 0)), len(values) - 1
        self.low: Numeric = jnp.clip(grid.lowest, 0, self.top) if bounded else 0
        self.high: Numeric = jnp.clip(grid.highest, 0, self.top) if bounded else self.top

    @property
    def slope_at_zero(self) -> Array:
        return _slope(self.spots[:2], self.values[:2])

    def at_nodes(self, spots: Array, logs: Array) -> Array:
        """At a vector of spots. Beyond the grid the values are straight, and past a barrier they go on smoothly."""
        # Less its straight upper end a call is bounded, so that a polynomial in the log suits it at any spacing.
        trend = _slope(self.spots[-2:], self.values[-2:])
        values, position = self.values - trend * self.spots, self.grid.position(logs, 0)
        within = jnp.where(position < self.low, self.low, jnp.where(position > self.high, self.high, position))
        first = self._first(within, self.low, self.high)
        # XLA does not vectorise a look-up, nor what it fuses with one. So the differences are taken beforehand.
        table = jnp.stack(forward_differences([values[k:][: self.top + 2 - _STENCIL] for k in range(_STENCIL)]))
        index = first.astype(np.int32)
        result = newton([take(table.ravel(), index + k * table.shape[1]) for k in range(_STENCIL)], within - first)
        result += jnp.where(position < 0, _slope(self.spots[:2], values[:2]) * (spots - self.spots[0]), 0)
        if self.bounded:  # by a parabola, since a higher degree would magnify noise
            beyond = jnp.clip(position - within, -4, 4)
            below = polynomial(list(self._window(values, self.low, 3)), beyond)
            above = polynomial(list(self._window(values, self.high - 2, 3)), beyond + 2)
            result = jnp.where((position < self.low) & (self.grid.lowest >= 0), below, result)
            result = jnp.where((position > self.high) & (self.grid.highest <= self.top), above, result)
        return result + trend * spots

    def at_spot(self, spot: Array, smooth: tuple[Numeric, Numeric] | None = None) -> Array:
        """At one spot, from the nodes of a `smooth` stretch as far as it has enough."""
        position = self._position(spot)
        first = self._first(lax.stop_gradient(position), *(smooth or (self.low, self.high)))
        values, spots = (self._window(x, first, _STENCIL) for x in (self.values, self.spots))
        # Less its chord, a value that is straight in the spot is read exactly.
        trend = _slope(spots[:: _STENCIL - 1], values[:: _STENCIL - 1])
        return polynomial(list(values - trend * spots), position - first) + trend * spot

    def with_exercise(self, period: Period, risky: Array) -> Array:
        """At today's spot. The value's curvature jumps at the exercise boundary, so only held nodes are read."""
        contract, position = self.problem.contract, lax.stop_gradient(self._position(risky))
        low, high = self._held_around(period, position)
        value, slope = jax.jvp(lambda spot: self.at_spot(spot, (low, high)), (risky,), (jnp.ones_like(risky),))
        gain, gain_slope = jax.jvp(contract.gain, (self.problem.model.spot,), (jnp.ones_like(risky),))
        # Past the exercise boundary the held side's parabola turns back up, away from the payoff.
        turned = jnp.where(slope < gain_slope, position < low, position > high)
        return jnp.where(contract.american & ((low > high) | turned), gain, value)

    def _held_around(self, period: Period, position: Array) -> tuple[Array, Array]:
        """The first and the last node of the stretch about `position` on which the option is not exercised."""
        contract, nodes, grid = self.problem.contract, self.problem.nodes, self.grid
        spots = self.spots + period.escrow_at(0)
        gains = contract.gain(spots)
        # The partial step leaves exercised nodes a second-order hair off the payoff.
        glide = (abs(grid.frame.velocity) + abs(period.carry)) * period.length / grid.steps
        slack = (8 * np.finfo(spots.dtype).eps + glide**2 / 8) * (abs(self.values) + spots)
        exercised = contract.american & (self.values - gains < slack) & (abs(gains) > slack)
        exercised &= (nodes > self.low) & (nodes < self.high)
        below = jnp.max(jnp.where(exercised & (nodes <= position), nodes, -jnp.inf))
        above = jnp.min(jnp.where(exercised & (nodes >= position), nodes, jnp.inf))
        # A barrier's node counts as exercised if its neighbour does, unless its rebate is worth more.
        lowest_paid, highest_paid = (
            ((self.values > gains + slack) & (nodes == x)).any() for x in (self.low, self.high)
        )
        below = jnp.where((above == self.low + 1) & (position < above) & ~lowest_paid, self.low, below)
        above = jnp.where((below == self.high - 1) & (position > below) & ~highest_paid, self.high, above)
        return jnp.maximum(self.low, below + 1), jnp.minimum(self.high, above - 1)

    def _window(self, values: Array, first: Numeric, size: int) -> Array:
        return lax.dynamic_slice_in_dim(values, jnp.asarray(first).astype(np.int32), size, allow_negative_indices=False)

    def _position(self, spot: Array) -> Array:
        return self.grid.position(jnp.log(spot / self.problem.root), 0)

    def _first(self, position: Array, low: Numeric, high: Numeric) -> Array:
        """The stencil's first node. If it does not fit from `low` to `high`, it still crosses no barrier."""
        first = jnp.clip(cell_of(position) - (_STENCIL // 2 - 1), low, high + 1 - _STENCIL)
        first = jnp.clip(first, self.low, self.high + 1 - _STENCIL)
        return lax.stop_gradient(jnp.clip(first, 0, self.top + 1 - _STENCIL))


def _slope(spots: Array, values: Array) -> Array:
    run = spots[1] - spots[0]
    return (values[1] - values[0]) / jnp.where(run > 0, run, jnp.inf)
