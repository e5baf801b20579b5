"""Unevenly spaced nodes that crowd about two points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.guarded import magnitude
from jaxlat.numerics.special import quick_log


class Stretch(NamedTuple):
    """Nodes evenly spaced in asinh(z) + asinh((z - focus) / width), where z is (x - centre) / scale.

    They are nearly even within `scale` of the centre and within `width` of the focus, and spread out beyond. With a
    focus of 0 and a width of 1 this is the usual sinh mesh.
    """

    centre: Numeric
    scale: Array
    focus: Array
    width: Array
    first: Numeric = 0.0
    """How many nodes the first stands above the centre."""
    spacing: Numeric = 1.0

    def position(self, x: Array) -> Array:
        """Among the nodes, counted from 0."""
        z = (x - self.centre) / self.scale
        exponential = _exp_asinh(z) * _exp_asinh((z - self.focus) / self.width) / self._at_centre()
        return quick_log(exponential) / self.spacing - self.first

    def at(self, position: Array) -> Array:
        """The inverse of `position`, by the addition formula for sinh."""
        steps = self.first + position
        growth = jnp.exp(self.spacing * steps) * self._at_centre()
        rising, falling = jnp.sqrt(1 + self.width * growth), jnp.sqrt(1 + self.width / growth)
        exponential = rising / falling * _exp_asinh(self.focus / (rising * falling))
        return self.centre + self.scale * jnp.where(steps == 0, 0, (exponential - 1 / exponential) / 2)

    def _at_centre(self) -> Array:
        return _exp_asinh(-self.focus / self.width)


def _exp_asinh(x: Array) -> Array:
    """exp(asinh(x)). A product of these needs one log, where each asinh is several kernels and a scalar call."""
    size = magnitude(x) + jnp.sqrt(1 + x**2)
    return jnp.where(x > 0, size, 1 / size)
