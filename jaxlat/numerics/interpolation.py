"""Polynomial interpolation: through any nodes, and in evenly spaced tables."""

import itertools
import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import Pair, namespace

Values = TypeVar("Values", Array, np.ndarray)


def taylor_coefficients(nodes: Array, values: Array) -> Array:
    """The polynomial through the points, as its coefficients in rising powers, by divided differences.

    If the first node is 0, the constant term is the first value exactly.
    """
    newton, differences = [values[0]], values
    for level in range(1, len(nodes)):
        differences = (differences[1:] - differences[:-1]) / (nodes[level:] - nodes[:-level])
        newton.append(differences[0])
    coefficients = jnp.zeros_like(values)
    for level in reversed(range(len(nodes))):  # Horner's rule, on polynomials
        coefficients = jnp.concatenate([newton[level][None], coefficients[:-1]]) - nodes[level] * coefficients
    return coefficients


def lagrange_matrix(nodes: Values, points: Values) -> Values:
    """The matrix that takes a polynomial's values at `nodes` to its values at `points`, in NumPy or in JAX."""
    xp, others = namespace(nodes, points), ~np.eye(len(nodes), dtype=bool)
    gaps, wider = xp.where(others, nodes[:, None] - nodes[None], 1), (None,) * points.ndim
    return xp.where(others[wider], (points[..., None, None] - nodes[None][wider]) / gaps[wider], 1).prod(axis=-1)


def lagrange_weights(offset: Array, points: int) -> Array:
    """Along a new last axis, the weights on entries 0, 1, ... of the polynomial through `points` of them."""
    entries, shape = np.arange(points, dtype=offset.dtype), (1,) * offset.ndim + (points,)
    others = np.array([np.delete(entries, i) for i in range(points)]).T
    scales = 1 / (entries - others).prod(axis=0)
    return math.prod((offset[..., None] - row.reshape(shape) for row in others), start=scales.reshape(shape))


def cell_of(position: Array) -> Array:
    """The node below a position, or one just above it.

    XLA may work out a position twice and round it differently each time. A plain floor would then give a position on a
    node, which is common, one stencil for its index and another for its weights.
    """
    return jnp.floor(lax.stop_gradient(position) + 0.01 / math.pi)


def stencil(position: Array, size: int, points: int, kink: Array | None = None) -> Pair:
    """The first index and the weights that interpolate a table at `position`. Beyond its ends it is constant.

    They use only nodes on one side of the node at `kink`.
    """
    position = jnp.clip(position, 0, size - 1)
    first = cell_of(position + 1 - points / 2)
    if kink is not None:
        node = jnp.round(kink)
        first = jnp.where(position < node, jnp.minimum(first, node + 1 - points), jnp.maximum(first, node))
    first = jnp.clip(first, 0, size - points)
    return first.astype(jnp.int32), lagrange_weights(position - first, points)


def interpolate(table: Array, position: Array, points: int, kink: Array | None = None) -> Array:
    """The table at one position along its first axis."""
    first, weights = stencil(position, len(table), points, kink)
    return jnp.sum(lax.dynamic_slice_in_dim(table, first, points) * weights.reshape(-1, *[1] * (table.ndim - 1)), 0)


def polynomial(values: Array, position: Array) -> Array:
    """The polynomial through `values` at 0, 1, 2, ..."""
    return newton(forward_differences(list(values)), position)


def forward_differences(values: list[Array]) -> list[Array]:
    """The coefficients of that polynomial in Newton's form."""
    leading: list[Array] = []
    while values:
        leading.append(values[0] * (1 / math.factorial(len(leading))))
        values = [right - left for left, right in itertools.pairwise(values)]
    return leading


def newton(coefficients: list[Array], position: Array) -> Array:
    result = coefficients[-1]
    for node in reversed(range(len(coefficients) - 1)):
        result = coefficients[node] + (position - node) * result
    return result


def take(table: Array, index: Array) -> Array:
    """Indexing without the checks on range and sign, which would cost more than the look-up."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
