"""What the forward and the backward equation share: differences, interpolation and vols on unevenly spaced nodes."""

import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.models import LocalVol
from jaxlat.numerics.arrays import Numeric, dot, larger, namespace

STAGE = 2 - math.sqrt(2)
CARRIED = (1 - STAGE) ** 2 / (STAGE * (2 - STAGE))
"""A TR-BDF2 step (Bank et al. 1985) takes the share `STAGE` of its length by the trapezoidal rule, and the rest by
BDF2, which carries on `CARRIED` of the first change. At this share both have the matrix of STAGE / 2 implicit steps."""

keeping_solves = functools.partial(jax.checkpoint, policy=lambda step, *_, **__: step.name == "tridiagonal_solve")
"""Reverse mode then stores the solves' results, which are dear, and works out all else again."""


class Operator(NamedTuple):
    """A tridiagonal operator that leaves constants alone: each node's weights on the differences to its neighbours."""

    down: Array
    up: Array

    @classmethod
    def diffusion(cls, logs: Array) -> Self:
        """x**2 f''(x) / 2 at x = exp(logs), and 0 at both ends. It is exact for quadratics in x."""
        xp = namespace(logs)
        below, above = -xp.expm1(-xp.diff(logs)[:-1]), xp.expm1(xp.diff(logs)[1:])
        return cls(xp.pad(1 / (below * (below + above)), 1), xp.pad(1 / (above * (below + above)), 1))

    def times(self, factor: Numeric) -> "Operator":
        return Operator(self.down * factor, self.up * factor)

    def __call__(self, values: Array) -> Array:
        rises = jnp.diff(values)
        return self.up * jnp.pad(rises, (0, 1)) - self.down * jnp.pad(rises, (1, 0))

    def implicit_step(self, known: Array, decay: Numeric = 0.0) -> Array:
        """The `values` for which (1 + decay) * values - self(values) = known."""
        return lax.linalg.tridiagonal_solve(-self.down, 1 + decay + self.down + self.up, -self.up, known[:, None])[:, 0]


def cell_widths(nodes: Array) -> Array:
    xp = namespace(nodes)
    return xp.pad(nodes[2:] - nodes[:-2], 1, mode="edge") / 2


def extrapolated(fine: Array, coarse: Array) -> Array:
    """Richardson's extrapolation, for a fine grid that has a quarter of the coarse one's error."""
    return fine + (fine - coarse) / 3


def soft_ramp(x: Array, width: Array) -> Array:
    """max(x, 0), averaged under a triangle that reaches `width` to either side.

    Sampled so, a kink leaves an error that does not depend on where it falls between nodes, and can be extrapolated.
    """
    near = larger(1 - jnp.where(x > 0, x, -x) * (1 / width), 0)
    return larger(x, 0) + width / 6 * near**3


def soft_step(x: Array, width: Array) -> Array:
    """The slope of `soft_ramp`."""
    x = jnp.clip(x, -width, width) / width
    return 0.5 + x * (1 - abs(x) / 2)


def vols_at(model: LocalVol, rows: Array, log_spots: Array, widths: Array) -> Array:
    """One or more of the model's `rows` of vols, each averaged about every node as in `soft_ramp`."""
    levels = jnp.log(model.levels)
    slopes = jnp.diff(rows, axis=-1) / jnp.expand_dims(jnp.diff(levels), range(rows.ndim - 1))
    ramps = soft_ramp(log_spots[None] - levels[:, None], widths[None])
    return rows[..., :1] + dot(slopes, ramps[:-1] - ramps[1:])


def lagrange_weights(nodes: Array, points: Array) -> Array:
    """The weights that interpolate at `points` from a few `nodes`, which lie along the first axis."""
    others = np.expand_dims(~np.eye(len(nodes), dtype=bool), tuple(range(2, nodes.ndim + 1)))
    gaps = jnp.where(others, nodes[:, None] - nodes[None], 1)
    factors = jnp.where(others, (points[None] - nodes)[None] / gaps, 1)
    return jnp.prod(factors, axis=1)


def row_ends(model: LocalVol) -> Array:
    """When each row of vols ends. The last never does."""
    return jnp.append(model.times[:-1], jnp.full_like(model.times[-1], jnp.inf))


def times_of_variance(model: LocalVol, variances: Array, rates: Array) -> Array:
    """When each of `variances` has built up, if variance grows at these `rates` over the model's rows."""
    starts = jnp.concatenate([jnp.zeros_like(rates[:1]), model.times[:-1]])
    ends = row_ends(model)
    built = jnp.concatenate([starts[:1], jnp.cumsum(jnp.where(ends < jnp.inf, ends - starts, jnp.inf) * rates)[:-1]])
    row = jnp.sum(built[None, 1:] < variances[:, None], axis=1)
    return starts[row] + (variances - built[row]) / rates[row]
