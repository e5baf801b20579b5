"""Differences on unevenly spaced nodes, for the forward and the backward equation."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.models import Jumps
from jaxlat.numerics import Function, Numeric, Pair, namespace, tridiagonal
from jaxlat.solvers.analytic import black_with_limits

_FACTOR_POINTS = 5
"""Nodes in each difference along a second factor. Few nodes then do, so that their matrices can be dense."""


class Operator(NamedTuple):
    """A tridiagonal operator along the last axis: each node's weights on the differences to its neighbours."""

    down: Array
    up: Array

    @classmethod
    def differences(cls, below: Array, above: Array) -> tuple[Self, Self]:
        """Half the second derivative and the first, given each node's gaps. At both ends the value is linear."""
        xp, index = namespace(below, above), np.arange(below.shape[-1]).reshape(*[1] * (below.ndim - 1), -1)
        first, last = index == 0, index == index.size - 1
        down, up = (xp.where(first | last, 0, 1 / (gap * (below + above))) for gap in (below, above))
        return cls(down, up), cls(xp.where(last, -1 / below, -above * down), xp.where(first, 1 / above, below * up))

    @classmethod
    def diffusion(cls, logs: Array) -> Self:
        """x**2 f''(x) / 2 at x = exp(logs). It is exact for quadratics in x."""
        return cls.differences(*relative_gaps(logs))[0]

    def times(self, factor: Numeric) -> "Operator":
        return Operator(self.down * factor, self.up * factor)

    def plus(self, other: "Operator") -> "Operator":
        return Operator(self.down + other.down, self.up + other.up)

    def __call__(self, values: Array) -> Array:
        """Each end has no weight on the neighbour that it lacks."""
        below, above = tridiagonal.shifted(values, 1), tridiagonal.shifted(values, -1)
        return self.up * (above - values) + self.down * (below - values)

    def implicit_solver(self, decay: Numeric = 0.0) -> Function:
        """From `known`, it finds the `values` for which (1 + decay) * values - self(values) = known."""
        return tridiagonal.solver(-self.down, 1 + decay + self.down + self.up, -self.up)


def gaps(nodes: Array) -> Pair:
    """From each node to the one below, and to the one above. Each end repeats its only gap."""
    xp, rises = namespace(nodes), nodes[..., 1:] - nodes[..., :-1]
    return xp.concatenate([rises[..., :1], rises], axis=-1), xp.concatenate([rises, rises[..., -1:]], axis=-1)


def relative_gaps(logs: Array) -> Pair:
    """The gaps between spots, as shares of each node's own."""
    xp, (below, above) = namespace(logs), gaps(logs)
    return -xp.expm1(-below), xp.expm1(above)


def factor_differences(nodes: Array) -> Pair:
    """The matrices of half the second derivative and of the first, from the polynomial through the nearest nodes.

    The weights are in the barycentric form of Berrut and Trefethen (2004), section 9.3. The ends have no curvature.
    """
    index, same = np.arange(len(nodes)), np.eye(len(nodes), dtype=bool)
    place = index[None] - np.clip(index - _FACTOR_POINTS // 2, 0, len(nodes) - _FACTOR_POINTS)[:, None]
    near, apart = (place >= 0) & (place < _FACTOR_POINTS) & ~same, jnp.where(same, 1, nodes[:, None] - nodes[None])
    ratios = jnp.where(near[:, None] & ~same[None], apart[:, None] / apart[None], 1).prod(axis=2)
    slope = jnp.where(near, -ratios / apart, 0)
    own_slope = -slope.sum(axis=1, keepdims=True)
    bend = jnp.where(((index > 0) & (index < index[-1]))[:, None], slope * (own_slope - 1 / apart), 0)
    return jnp.where(same, -bend.sum(axis=1, keepdims=True), bend), jnp.where(same, own_slope, slope)


def extrapolated(fine: Array, coarse: Array) -> Array:
    """Richardson's extrapolation, for a fine grid that has a quarter of the coarse one's error."""
    return fine + (fine - coarse) / 3


def jump_matrix(jumps: Jumps, spots: Array) -> Array:
    """The matrix that takes a row of values to what jumps add to them in a year.

    The values are taken as linear between the nodes. Seen from one spot they are then a line through it, and an
    out-of-the-money call or put for each change of slope. A jump moves the line by its mean, and Black's formula gives
    what it adds to the rest.
    """
    before, strikes = jnp.broadcast_arrays(spots[None], spots[1:-1, None])
    side = jnp.where(before < strikes, 1, -1).astype(spots.dtype)
    options = black_with_limits(side, before * (1 + jumps.mean_return), strikes, jumps.deviation**2 + 0 * side)
    own_cell = np.eye(len(spots) - 1, dtype=spots.dtype)[:, np.minimum(np.arange(len(spots)), len(spots) - 2)]
    of_slopes = own_cell * (jumps.mean_return * spots)[None] - jnp.diff(jnp.pad(options, ((1, 1), (0, 0))), axis=0)
    return -jumps.intensity * jnp.diff(jnp.pad(of_slopes / jnp.diff(spots)[:, None], ((1, 1), (0, 0))), axis=0)
