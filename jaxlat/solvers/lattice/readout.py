"""Values between the nodes: on another period's grid, and at today's spot."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import Numeric
from jaxlat.solvers.lattice.grid import Grid, to_spots
from jaxlat.solvers.lattice.problem import Layers, Problem
from jaxlat.solvers.timeline import Period, is_hit_today

_STENCIL = 6


def resample(problem: Problem, grid: Grid, values: Array, spots: Array, logs: Array, bounded: bool) -> Array:
    """The values at the start of `grid`, interpolated to other `spots`.

    If `bounded`, they are smooth only between the barriers, and are continued smoothly past them.
    """
    top, own = len(values) - 1, to_spots(problem.root, grid.origin + grid.spacing * problem.nodes)
    # Less its straight upper end a call is bounded, so that a polynomial in the log suits it at any spacing.
    trend = _slope(own[-2:], values[-2:])
    values = values - trend * own
    position = (logs - grid.origin) / grid.spacing
    low, high = (jnp.clip(grid.lowest, 0, top), jnp.clip(grid.highest, 0, top)) if bounded else (0, top)
    within = jnp.where(position < low, low, jnp.where(position > high, high, position))
    stencil, first = _stencil(values, within, low, high)
    result = _polynomial(stencil, within - first)
    result += jnp.where(position < 0, _slope(own[:2], values[:2]) * (spots - own[0]), 0)
    if bounded:  # by a parabola, since a higher degree would magnify noise
        offset = within - first + jnp.clip(position - within, -4, 4)
        below, above = _polynomial(stencil[:3], offset), _polynomial(stencil[-3:], offset - (_STENCIL - 3))
        result = jnp.where((position < low) & (grid.lowest >= 0), below, result)
        result = jnp.where((position > high) & (grid.highest <= top), above, result)
    return result + trend * spots


def value_today(problem: Problem, period: Period, grid: Grid, layers: Layers, risky: Array) -> Array:
    """The value at today's spot, whose `risky` part carries the derivatives, given the first period."""
    value = _read(problem, period, grid, layers[0], risky, problem.early, bounded=problem.knock == "out")
    if problem.knock is None:
        return value
    hit = is_hit_today(problem.contract, problem.model.spot)
    if problem.knock == "out":
        return jnp.where(hit, problem.contract.rebate, value)
    return jnp.where(hit, value, _read(problem, period, grid, layers[1], risky, early=False, bounded=True))


def _read(
    problem: Problem, period: Period, grid: Grid, values: Array, risky: Array, early: bool, bounded: bool
) -> Array:
    """The value's curvature jumps at a barrier and at the exercise boundary, so the stencil slides off them."""
    contract, model, root, nodes, _ = problem
    own = to_spots(root, grid.origin + grid.spacing * nodes)
    position = lax.stop_gradient(-grid.origin / grid.spacing)
    low, high = (grid.lowest, grid.highest) if bounded else (0, len(nodes) - 1)
    if early:
        spots = own + period.escrow_at(0)
        gains = problem.gain(spots)
        # The partial step leaves exercised nodes a second-order hair off the payoff.
        glide = (abs(grid.velocity) + abs(period.carry)) * period.length / grid.steps
        slack = (8 * np.finfo(root.dtype).eps + glide**2 / 8) * (abs(values) + spots)
        exercised = contract.american & (values - gains < slack) & (abs(gains) > slack) & (nodes > low) & (nodes < high)
        below = jnp.max(jnp.where(exercised & (nodes <= position), nodes, -jnp.inf))
        above = jnp.min(jnp.where(exercised & (nodes >= position), nodes, jnp.inf))
        # A barrier's node counts as exercised if its neighbour does.
        below = jnp.where((above == low + 1) & (position < above), low, below)
        above = jnp.where((below == high - 1) & (position > below), high, above)
        low, high = jnp.maximum(low, below + 1), jnp.minimum(high, above - 1)

    stencil, first = _stencil(jnp.stack([values, own]), position, low, high)
    # Less its chord, a value that is straight in the spot is read exactly.
    trend = _slope(*(jnp.stack([stencil[0][row], stencil[-1][row]]) for row in (1, 0)))

    def interpolant(risky: Array) -> Array:
        offset = (jnp.log(risky / root) - grid.origin) / grid.spacing - first
        return _polynomial([value - trend * spot for value, spot in stencil], offset) + trend * risky

    if not early:
        return interpolant(risky)
    value, slope = jax.jvp(interpolant, (risky,), (jnp.ones_like(risky),))
    gain, gain_slope = jax.jvp(problem.gain, (model.spot,), (jnp.ones_like(risky),))
    # Past the exercise boundary the held side's parabola turns back up, away from the payoff.
    turned = jnp.where(slope < gain_slope, position < low, position > high)
    return jnp.where(contract.american & ((low > high) | turned), gain, value)


def _slope(spots: Array, values: Array) -> Array:
    run = spots[1] - spots[0]
    return (values[1] - values[0]) / jnp.where(run > 0, run, jnp.inf)


def _stencil(values: Array, position: Array, low: Numeric, high: Numeric) -> tuple[list[Array], Array]:
    """The values at the nodes around each position, from `low` to `high` if they fit, and the first such node."""
    first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), low, high + 1 - _STENCIL)
    first = lax.stop_gradient(jnp.clip(first, 0, values.shape[-1] - _STENCIL))
    return [values.at[..., first.astype(np.int32) + k].get(mode="clip") for k in range(_STENCIL)], first


def _polynomial(values: list[Array], position: Array) -> Array:
    """The polynomial through `values` at 0, 1, 2, ..., by Newton's forward differences."""
    leading: list[Array] = []
    while values:
        leading.append(values[0] * (1 / math.factorial(len(leading))))
        values = [right - left for left, right in itertools.pairwise(values)]
    result = leading.pop()
    while leading:
        result = leading.pop() + (position - len(leading)) * result
    return result
