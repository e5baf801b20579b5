"""Quadrature rules."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def gauss_legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def cell_averages(function: Callable[[Array], Array], centres: Array, width: Array, depth: int = 18) -> Array:
    """The mean of `function` over each cell, which may hold one jump or kink anywhere.

    Each round halves the cell, settles the smoother half by Simpson's rule and goes on into the rougher
    one, so a jump is placed to within width / 2**depth.
    """

    def halve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, share, centre, low, middle, high = state
        quarter = share * width / 4
        left, right = function(centre - quarter), function(centre + quarter)
        go_left = abs(low - 2 * left + middle) > abs(middle - 2 * right + high)
        settled = jnp.where(go_left, middle + 4 * right + high, low + 4 * left + middle) / 12
        halves = zip((centre - quarter, low, left, middle), (centre + quarter, middle, right, high), strict=True)
        return total + share * settled, share / 2, *(jnp.where(go_left, *pair) for pair in halves)

    samples = [function(centres + side * width / 2) for side in (-1, 0, 1)]
    start = (jnp.zeros_like(samples[1]), jnp.ones_like(width), centres, *samples)
    total, share, _, _, middle, _ = lax.fori_loop(0, depth, halve, start)
    return total + share * middle
