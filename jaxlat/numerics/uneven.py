"""Polynomials through the nearest few of a rising row of unevenly spaced nodes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def weights(nodes: Array, at: Array) -> Array:
    """Lagrange's weights on the last axis of `nodes`, for the value at each of `at`."""
    columns = list(jnp.moveaxis(nodes, -1, 0))
    terms = [math.prod((at - other) / (own - other) for other in columns if other is not own) for own in columns]
    return jnp.stack(terms, axis=-1)


def interpolate(nodes: Array, values: Array, at: Array, points: int) -> Array:
    """The values, whose last axis runs along the nodes, at each of a vector of places within their range."""
    after = jnp.sum(lax.stop_gradient(nodes[None] < at[:, None]), axis=1, dtype=np.int32)
    nearest = jnp.clip(after - points // 2, 0, len(nodes) - points)[:, None] + np.arange(points, dtype=np.int32)[None]
    return jnp.einsum("...ij,ij->...i", values[..., nearest], weights(nodes[nearest], at), precision="highest")


def neighbours(size: int, points: int) -> np.ndarray:
    """For each node, the positions of the nearest `points` of them."""
    first = np.clip(np.arange(size) - points // 2, 0, size - points)
    return (first[:, None] + np.arange(points)).astype(np.int32)


def derivative_weights(nodes: Array, points: int) -> tuple[Array, Array]:
    """For each node, the weights on its `neighbours` that give the first derivative there, and the second."""
    near, ones = nodes[neighbours(len(nodes), points)], jnp.ones_like(nodes)

    def slopes(at: Array) -> Array:
        return jax.jvp(lambda x: weights(near, x), (at,), (ones,))[1]

    return jax.jvp(slopes, (nodes,), (ones,))
