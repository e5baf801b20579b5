"""Tridiagonal systems: the one solver behind every implicit step.

On a CPU it is the Thomas algorithm, on several systems at once so that none waits for its own last result. That is
several times as fast as LAPACK, whose batches can also deadlock with our threads.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxlat.numerics.arrays import Function

IMPLICIT_SHARE = 1 - 0.5**0.5
"""With this share of each of its two stages implicit, a step is of second order and kills the finest ripples at once.
For a linear equation it is then TR-BDF2 (Bank et al. 1985)."""
_NAME = "tridiagonal solution"
KEEPING_SOLVES = jax.checkpoint_policies.save_only_these_names(_NAME)
"""The policy under which a checkpoint stores a solver's pivots and solutions, and nothing else."""
_STRIP = 16
"""The most systems that are swept together. XLA compiles a loop as one kernel only if a pass reads under a kilobyte."""


def solver(lower: Array, middle: Array, upper: Array) -> Function:
    """A function that solves the systems with these diagonals, which run along the last axis and broadcast.

    `lower` must start with 0, and `upper` end with it. Nothing is pivoted, which suits the matrices of diffusions.
    Derivatives solve further systems with the same pivots, and never go through the sweeps.
    """
    transposed = shifted(upper, 1), middle, shifted(lower, -1)
    inverses = checkpoint_name(1 / _pivots(*lax.stop_gradient((middle, lower * transposed[0]))), _NAME)

    def multiply(values: Array) -> Array:
        return lower * shifted(values, 1) + middle * values + upper * shifted(values, -1)

    def solving(*diagonals: Array) -> Callable:
        return lambda _, known: _solutions(*diagonals, inverses, known)

    both_ways = solving(lower, middle, upper), solving(*transposed)
    return lambda known: checkpoint_name(lax.custom_linear_solve(multiply, known, *both_ways), _NAME)


def shifted(values: Array, places: int) -> Array:
    """The values moved so many places up the last axis, with zeros coming in."""
    return lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [(places, -places, 0)])


def _over_all_systems(function: Callable[..., Array]) -> Callable[..., Array]:
    """The function, given its terms in one shape. Under `vmap` it sees the whole batch, and not one option's part."""
    batched = jax.custom_batching.custom_vmap(lambda *terms: function(*jnp.broadcast_arrays(*terms)))

    @batched.def_vmap
    def with_new_axis(size: int, mapped: list[bool], *terms: Array) -> tuple[Array, bool]:
        return batched(*(x if is_mapped else x[None] for x, is_mapped in zip(terms, mapped, strict=True))), True

    return batched


@_over_all_systems
def _pivots(middle: Array, couplings: Array) -> Array:
    """An accelerator's library finds its own."""
    by_sweep = functools.partial(_in_strips, functools.partial(_sweep, jnp.divide))
    return lax.platform_dependent(couplings, middle, cpu=by_sweep, default=lambda _, middle: middle)


@_over_all_systems
def _solutions(*terms: Array) -> Array:
    return lax.platform_dependent(*terms, cpu=_by_sweeps, default=_by_library)


def _by_sweeps(lower: Array, middle: Array, upper: Array, inverses: Array, known: Array) -> Array:
    def there_and_back(lower: Array, upper: Array, known: Array) -> Array:
        return _sweep(jnp.multiply, upper, _sweep(jnp.multiply, lower, known), reverse=True)

    return _in_strips(there_and_back, lower * inverses, upper * inverses, known * inverses)


def _by_library(lower: Array, middle: Array, upper: Array, inverses: Array, known: Array) -> Array:
    """For accelerators, where a sweep would be a launch for each node.

    Every system has a matrix of its own and one column: only so does cuSPARSE take a whole batch in one call.
    """
    return lax.linalg.tridiagonal_solve(lower, middle, upper, known[..., None])[..., 0]


def _in_strips(function: Callable[..., Array], *terms: Array) -> Array:
    """The function of a few systems at a time, with a row for each."""
    *batch, nodes = terms[0].shape
    systems = math.prod(batch)
    count = max(1, math.ceil(systems / _STRIP))
    rows = max(1, math.ceil(systems / count))
    padded = [jnp.pad(x.reshape(systems, nodes), ((0, -systems % rows), (0, 0)), constant_values=1) for x in terms]
    values = lax.map(lambda strip: function(*strip), [x.reshape(-1, rows, nodes) for x in padded])
    return values.reshape(-1, nodes)[:systems].reshape(*batch, nodes)


def _sweep(combine: Callable[[Array, Array], Array], weights: Array, values: Array, reverse: bool = False) -> Array:
    """In place, take `combine(weight, the value before)` from the value at each node in turn."""
    last = np.int32(values.shape[1] - 1)
    column = functools.partial(lax.dynamic_index_in_dim, axis=1, allow_negative_indices=False)

    def update(count: Array, values: Array) -> Array:
        node, before = (last - count, last - count + 1) if reverse else (count, count - 1)
        new = column(values, node) - combine(column(weights, node), column(values, before))
        return lax.dynamic_update_index_in_dim(values, new, node, 1, allow_negative_indices=False)

    return lax.fori_loop(np.int32(1), last + 1, update, values)
