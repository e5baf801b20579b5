"""Quadrature rules."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxlat.numerics.arrays import Function, choose, dot

_SLIVERS = 32
_ROUGHEST = 128
"""A break roughens up to four slivers, so this places 32 of them."""


def gauss_legendre(points: int, dtype: DTypeLike = float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return np.asarray((nodes + 1) / 2, dtype), np.asarray(weights / 2, dtype)


def moment_samples(function: Function, first: Array, width: Array, count: int) -> Array:
    """Samples of `function` at `count` points `width` apart from `first`, that a sum can integrate despite its breaks.

    Each is the mean over its cell, corrected so that the samples keep the function's first two moments.

    The trapezoidal rule on slivers of each cell shows where the breaks are, even two in one cell. The roughest slivers
    are then integrated properly. A feature narrower than a sliver can be missed.
    """
    sliver = width / _SLIVERS
    edges = first - width / 2 + sliver * jnp.arange(count * _SLIVERS + 1, dtype=width.dtype)
    values = function(edges)
    below, own, above = (lax.stop_gradient(values[k:][: len(values) - 2]) for k in range(3))
    bends = jnp.pad(abs(below - 2 * own + above) / (abs(below) + abs(own) + abs(above) + 1e-30), 1)
    roughest = lax.top_k((bends[:-1] + bends[1:]).astype(np.float32), _ROUGHEST)[1]
    means = ((values[:-1] + values[1:]) / 2).at[roughest].set(_bisected(function, edges[roughest] + sliver / 2, sliver))
    offsets = (np.arange(_SLIVERS) + 0.5) / _SLIVERS - 0.5
    weights = np.stack([np.ones(_SLIVERS), offsets], axis=1) / _SLIVERS
    mean, moment = jnp.pad(dot(means.reshape(count, _SLIVERS), weights.astype(means.dtype)), ((1, 1), (0, 0)), "edge").T
    return mean[1:-1] + (moment[:-2] - moment[2:]) / 2 + (mean[:-2] - 2 * mean[1:-1] + mean[2:]) / 24


def _bisected(function: Function, centres: Array, width: Array, depth: int = 14) -> Array:
    """The mean of `function` over each interval, which may hold one jump or kink anywhere.

    Each round halves the interval, settles the smoother half by Simpson's rule and goes on into the rougher
    one, so a jump is placed to within width / 2**depth.
    """

    def halve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, share, centre, low, middle, high = state
        quarter = share * width / 4
        left, right = function(centre - quarter), function(centre + quarter)
        go_left = abs(low - 2 * left + middle) > abs(middle - 2 * right + high)
        settled = jnp.where(go_left, middle + 4 * right + high, low + 4 * left + middle) / 12
        halves = (centre - quarter, low, left, middle), (centre + quarter, middle, right, high)
        return total + share * settled, share / 2, *choose(go_left, *halves)

    samples = [function(centres + side * width / 2) for side in (-1, 0, 1)]
    start = (jnp.zeros_like(samples[1]), jnp.ones_like(width), centres, *samples)
    total, share, _, _, middle, _ = lax.fori_loop(0, depth, halve, start)
    return total + share * middle
