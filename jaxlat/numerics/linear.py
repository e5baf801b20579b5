"""Small linear systems."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.numerics.arrays import dot


def solve_unpivoted(matrix: Array, vector: Array) -> Array:
    """Solve a small system whose diagonal is safe to divide by, by Gauss-Jordan elimination.

    Over a batch this is a few whole-array operations, where `jnp.linalg.solve` makes a library call for
    each matrix.
    """
    index = jnp.arange(len(vector))

    def eliminate(k: Array, inverse: Array) -> Array:
        """One step of inversion in place: column k of the identity takes the place of the eliminated one."""
        on_pivot = index == k
        column = inverse[:, k]
        row = jnp.where(on_pivot, 1, inverse[k]) / column[k]
        return jnp.where(on_pivot[:, None], row[None], jnp.where(on_pivot[None], 0, inverse) - jnp.outer(column, row))

    return dot(lax.fori_loop(0, len(vector), eliminate, matrix), vector)
