"""The scheme for a lognormal model where nothing happens between dates: one convolution from each to the next.

The nodes are evenly spaced and follow the median, so the kernel is a centred normal density. Summed over nodes that
are no further apart than its deviation, that density gives an integral to within exp(-2 pi**2) = 3e-9.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics import Numeric, cell_of, fusion, largest_in_chunk, once, running_sum, total, with_edges
from jaxlat.solvers.backward import Grid, Layers, Leg, Mesh, Problem, State
from jaxlat.solvers.lattice.reach import reach_of
from jaxlat.solvers.timeline import Period

_TAPS = 26
"""To each side of a node."""
MOST_VARIANCE = (_TAPS / 5.3) ** 2
"""Of one step, in squared cells. A longer period takes several."""
_LEAST_SAMPLED = 2 / 3
"""Below this variance the density is too narrow to sample, and five weights match its moments."""


def lay_out(problem: Problem, periods: Period, steps: Array, cells_a_deviation: Array) -> tuple[Mesh, Grid]:
    """Nodes with so many cells to the standard deviation at expiry, unless they then fall short of the range."""
    reach, count = reach_of(problem, periods, steps), len(problem.nodes)
    variances = reach.vol**2 * periods.length
    velocity = reach.carry - reach.vol**2 / 2
    medians = running_sum(velocity * periods.length)
    low = jnp.minimum(jnp.min(reach.low - medians - reach.deviation**2 / 2), 0)
    high = jnp.maximum(jnp.max(reach.high - medians), 0)
    spacing = jnp.maximum(jnp.maximum(reach.deviation[-1] / cells_a_deviation, problem.finest), (high - low) / count)
    spacing, middle = lax.stop_gradient((spacing, (low + high) / 2))

    origin = middle - count / 2 * spacing + medians - velocity * periods.length
    counts = jnp.maximum(-cell_of(-variances / (MOST_VARIANCE * spacing**2)), 1)
    each_step, grids = variances / (counts * spacing**2), Grid.unbounded(origin, velocity, spacing, count)
    return Mesh(None, problem.nodes, 0 * spacing[None]), grids._replace(steps=counts, timing=each_step)


def advance(leg: Leg, state: State, done: Array, most: int) -> State:
    """The grid's `timing` is each step's variance, in squared cells."""
    problem, period, grid = leg
    left = jnp.clip(grid.steps - done, 0, most)
    loss, distances = -jnp.expm1(-period.rate * period.length / grid.steps), np.arange(1, _TAPS + 1, dtype=done.dtype)
    # A CPU works out a table in one kernel. On an accelerator, taking each entry from it would be a launch.
    weights = [_weight(grid.timing, each) for each in distances] if fusion.reach() else _weight(grid.timing, distances)

    def convolved(number: Numeric, padded: Array) -> Array:
        """Written as a change, float32 does not round the weights' sum."""
        near = [padded[:, start : start + len(problem.nodes)] for start in range(2 * _TAPS + 1)]
        values, pairs = near[_TAPS], enumerate(weights, start=1)
        mean = values + total(weight * (near[_TAPS - k] + near[_TAPS + k] - 2 * values) for k, weight in pairs)
        return with_edges(jnp.where(number < left, mean - loss * mean, values), _TAPS)

    def step(number: Numeric, layers: Layers) -> Layers:
        return tuple(convolved(number, each) for each in layers)

    # Carried by the loop, the padding is done once. Fused into the sum, it would stop that from vectorising.
    layers = tuple(with_edges(each, _TAPS) for each in state.layers)
    layers = step(0, layers) if most == 1 else lax.fori_loop(0, largest_in_chunk(left.astype(np.int32)), step, layers)
    return State(tuple(each[:, _TAPS:-_TAPS] for each in layers))


def _weight(variance: Array, distance: np.ndarray) -> Array:
    """On a node so many cells away. The sum of the sampled density is from Poisson's summation formula."""
    is_narrow = variance < _LEAST_SAMPLED
    wide = jnp.where(is_narrow, 1, variance)
    mass = jnp.sqrt(2 * np.pi * wide) * (1 + 2 * jnp.exp(-2 * np.pi**2 * wide))
    second = variance * (3 * variance - 1) / 24
    matched = jnp.where(distance == 1, variance / 2 - 4 * second, jnp.where(distance == 2, second, 0))
    density = once(jnp.exp(-0.5 * distance**2 / wide))  # it vectorises only in a kernel of its own
    return jnp.where(is_narrow, matched, density / mass)
