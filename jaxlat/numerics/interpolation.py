"""Polynomial interpolation."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def taylor_coefficients(nodes: Array, values: Array) -> Array:
    """The polynomial through the points, as its coefficients in rising powers (Bjorck and Pereyra 1970).

    If the first node is 0, the constant term is the first value exactly.
    """
    count = len(nodes)
    x, c = list(nodes), list(values)
    for level in range(1, count):
        for i in range(count - 1, level - 1, -1):
            c[i] = (c[i] - c[i - 1]) / (x[i] - x[i - level])
    for level in range(count - 2, -1, -1):
        for i in range(level, count - 1):
            c[i] = c[i] - x[level] * c[i + 1]
    return jnp.stack(c)


def lagrange_matrix(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix that takes a polynomial's values at `nodes` to its values at `points`."""
    others = ~np.eye(len(nodes), dtype=bool)
    gaps = np.where(others, nodes[:, None] - nodes, 1.0)
    return np.where(others, (points[..., None, None] - nodes) / gaps, 1.0).prod(axis=-1)
