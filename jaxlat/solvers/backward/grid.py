"""Where the nodes stand during one period, and the coordinates in which they are placed."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxlat.numerics import Numeric, log_limit, once, quick_log

FAR = 200.0
"""A log spot that no grid reaches."""


class Grid(NamedTuple):
    """Each node has a place, which for evenly spaced nodes is its number. A time t into the period it stands at

    log(spot / root) = origin + velocity * t + place * spacing + (place - pivot) * widening * t.
    """

    origin: Array
    velocity: Array
    spacing: Array
    pivot: Array
    widening: Array
    lowest: Array
    highest: Array
    """The nodes on the barriers, or positions far outside the grid."""
    steps: Array
    """Not always a whole number."""
    timing: Array
    """How the steps divide the period, in the scheme's own terms."""
    emptied: Array
    """Whether a double knock-in has been hit by the period's end, on all but a negligible share of the paths."""

    @classmethod
    def unbounded(cls, origin: Array, velocity: Array, spacing: Array, nodes: int) -> Self:
        """Grids of so many nodes that keep their spacing and have no barriers. As yet they have no steps."""
        zeros = jnp.zeros_like(origin)
        outside = zeros + 2 * nodes
        return cls(origin, velocity, spacing + zeros, zeros, zeros, -outside, outside, zeros, zeros + 1, zeros > 0)

    def spacing_at(self, time: Numeric) -> Array:
        return self.spacing + self.widening * time

    def logs(self, places: Array, time: Numeric) -> Array:
        return self.origin + self.velocities(0) * time + places * self.spacing_at(time)

    def places(self, logs: Array, time: Numeric) -> Array:
        """The inverse of `logs`."""
        return (logs - self.origin - self.velocities(0) * time) / self.spacing_at(time)

    def velocities(self, places: Numeric) -> Array:
        return self.velocity + (places - self.pivot) * self.widening


def to_spots(root: Array, logs: Array) -> Array:
    return root * jnp.exp(jnp.clip(logs, -log_limit(logs), log_limit(logs)))


def to_logs(root: Array, spots: Array) -> Array:
    positive = spots > 0
    return once(jnp.where(positive, quick_log(jnp.where(positive, spots * (1 / root), 1)), -FAR))
