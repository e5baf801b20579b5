"""The nodes of one period, and the coordinates in which they are placed."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.special import quick_log

FAR = 200.0
"""A log spot that no lattice reaches."""
STRETCHED_RANGE = 2.0
"""In log spot. Nodes further out spread no more: gaps that went on growing would be too wide to interpolate across."""
SPARE_NODES = 7
"""Beyond those that span the range: a stencil's width, and one for rounding to a barrier."""


class Frame(NamedTuple):
    """A coordinate in which the nodes are evenly spaced.

    A time t into the period, the point y is at log(spot / root) = centre + velocity * t + sinh(stretch * y) / stretch.
    """

    centre: Array
    velocity: Array
    stretch: Array | None
    """It spreads the outer nodes, as a vol that rises toward the wings does. None if the vol ignores the spot."""

    def logs(self, points: Array, time: Numeric) -> Array:
        return self.centre + self.velocity * time + stretched(points, self.stretch)

    def points(self, logs: Array, time: Numeric) -> Array:
        offset = logs - self.centre - self.velocity * time
        if self.stretch is None:
            return offset
        inner = jnp.clip(offset, -STRETCHED_RANGE, STRETCHED_RANGE)
        return jnp.arcsinh(self.stretch * inner) / self.stretch + (offset - inner) / magnified(inner, self.stretch)


class Grid(NamedTuple):
    """A time t into the period, node j is at the point origin + j * spacing + (j - pivot) * widening * t."""

    frame: Frame
    origin: Array
    spacing: Array
    pivot: Array
    widening: Array
    steps: Array
    """Not a whole number."""
    pace: Array
    """Below 1, the steps cover only this share of the period: a corridor so narrow forgets the rest."""
    lowest: Array
    highest: Array
    """The nodes on the barriers, or positions far outside the grid."""
    emptied: Array
    """Whether a double knock-in has been hit by the period's end, on all but a negligible share of the paths."""

    def spacing_at(self, time: Numeric) -> Array:
        return self.spacing + self.widening * time

    def logs(self, nodes: Array, time: Numeric) -> Array:
        return self.frame.logs(self._first(time) + nodes * self.spacing_at(time), time)

    def position(self, logs: Array, time: Numeric) -> Array:
        """The inverse of `logs`."""
        return (self.frame.points(logs, time) - self._first(time)) / self.spacing_at(time)

    def magnification(self, nodes: Array, time: Numeric) -> Numeric:
        """How many times the middle's spacing the nodes have, in log spot."""
        if (stretch := self.frame.stretch) is None:
            return 1.0
        return magnified(self.offsets(nodes, time), stretch)

    def offsets(self, nodes: Array, time: Numeric) -> Array:
        """In log spot, from the frame's centre."""
        return stretched(self._first(time) + nodes * self.spacing_at(time), self.frame.stretch)

    def _first(self, time: Numeric) -> Array:
        return self.origin - self.pivot * self.widening * time


def stretched(points: Array, stretch: Array | None) -> Array:
    if stretch is None:
        return points
    knee = jnp.arcsinh(stretch * STRETCHED_RANGE) / stretch
    inner = jnp.clip(points, -knee, knee)
    return jnp.sinh(stretch * inner) / stretch + (points - inner) * magnified(STRETCHED_RANGE, stretch)


def magnified(offsets: Numeric, stretch: Array) -> Array:
    """How many times the middle's spacing the nodes have at these offsets, in log spot, from the centre."""
    return jnp.sqrt(1 + stretch**2 * jnp.minimum(offsets**2, STRETCHED_RANGE**2))


def log_limit(like: Array) -> float:
    """The highest log spot that leaves room to multiply two spots."""
    return math.log(np.finfo(like.dtype).max) / 2


def to_spots(root: Array, logs: Array) -> Array:
    return root * jnp.exp(jnp.clip(logs, -log_limit(logs), log_limit(logs)))


def to_logs(root: Array, spots: Array) -> Array:
    positive = spots > 0
    return jnp.where(positive, quick_log(jnp.where(positive, spots * (1 / root), 1)), -FAR)
