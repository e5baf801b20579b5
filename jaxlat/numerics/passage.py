"""Brownian motion on [0, 1] beside one or two straight lines, by the method of images (Anderson 1960).

An image is a huge weight times a tiny normal tail. Here the two are never formed apart: each term is a density at
the edge of its range, which is at most that of free motion, times a Mills ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.numerics.guarded import larger, magnitude, smaller
from jaxlat.numerics.normal import mills, pdf

IMAGES = 12
NARROW = 0.12
"""If two lines' distances apart at the start and at the end have a smaller product, under 1e-16 of the paths
survive. Above it, `IMAGES` reflections each way leave out as little."""
LOWEST_RATE = -2.0
"""The series for a discounted hit has enough terms for rates from here up."""

_FAR = 40.0
_SERIES_TERMS = 24
_SERIES_BELOW = 0.01


class Corridor(NamedTuple):
    """A standard Brownian motion starts `gap` above a line and drifts away from it at `drift`.

    A second line, if any, starts `width` above the first and ends `end_width` above it.
    """

    gap: Array
    drift: Array
    width: Array | None = None
    end_width: Array | None = None

    def flipped(self) -> "Corridor":
        """The same two lines, seen from the second."""
        assert self.width is not None and self.end_width is not None
        return self._replace(gap=self.width - self.gap, drift=self.end_width - self.width - self.drift)


def survival(corridor: Corridor, low: Array, high: Array) -> Array:
    """The probability of touching no line and ending between `low` and `high`, measured from the mean."""
    gap, drift, width, end_width = corridor
    end_gap = gap + drift
    low, high = jnp.maximum(low, jnp.maximum(-end_gap, -_FAR)), jnp.minimum(high, _FAR)
    if width is None or end_width is None:
        reach, offset = jnp.stack([0 * gap, gap]), jnp.stack([end_gap, end_gap])
    else:
        turns = _turns(gap)
        high = jnp.minimum(high, end_width - end_gap)
        reach = jnp.stack([turns * width, turns * width + gap])
        offset = jnp.stack([(turns - gap / width) * end_width + end_gap, turns * end_width + end_gap])
    direct, reflected = _image(reach, offset, jnp.minimum(low, _FAR), jnp.maximum(high, -_FAR))
    return jnp.where(high > low, jnp.sum(direct - reflected), 0)


def discounted_hit(corridor: Corridor, rate: Array) -> Array:
    """The mean of exp(-rate * time) over the paths that touch the first line by time 1, before any second.

    An image at distance d adds its density at time 1 times R(d + k) + R(d - k), where R is the Mills ratio and
    k**2 = drift**2 + 2 * rate. A negative rate can make k imaginary.
    """
    gap, drift, width, end_width = corridor
    if width is None or end_width is None:
        signed, at_end, on_the_way = gap, 0 * gap, 0 * gap
    else:
        turns = _turns(gap)
        signed = gap + 2 * turns * width
        at_end, on_the_way = (2 * turns * (turns * width + gap) * each for each in (end_width, end_width - width))
    distance = magnitude(signed)
    density = jnp.exp(-rate - at_end) * pdf(gap + drift)

    square = drift**2 + 2 * rate
    small = square < _SERIES_BELOW
    root = jnp.sqrt(jnp.where(small, 1, square))
    decay = jnp.where(drift < 0, 2 * rate / (root + abs(drift)), root + drift)  # root + drift, without cancelling
    passed = ~small & (root > distance)
    ever = jnp.exp(jnp.where(passed, -gap * decay - (distance - gap) * root - on_the_way, -jnp.inf))
    near = mills(jnp.where(passed, root - distance, jnp.where(small, 0, distance - root)))
    closed = ever + density * (mills(distance + root) + jnp.where(passed, -near, near))
    terms = jnp.where(small, density * _mills_pair(distance, jnp.where(small, square, 0)), closed)
    return jnp.sum(jnp.where(signed > 0, terms, -terms))


def _turns(like: Array) -> Array:
    return jnp.arange(-IMAGES, IMAGES + 1, dtype=like.dtype)


def _image(reach: Array, offset: Array, low: Array, high: Array) -> Array:
    """The integral of pdf(z) * exp(-2 * reach * (offset + z)) over a range on which that factor is at most 1."""
    centre = -2 * reach

    def tail(edge: Array) -> Array:
        side = jnp.where(edge > centre, 1, -jnp.ones_like(centre))
        factor = jnp.exp(jnp.minimum(centre * (offset + edge), 1))  # the cap acts only if the range is empty
        return side * pdf(edge) * factor * mills(side * (edge - centre))

    inside = (low <= centre) & (centre < high)
    from_low, from_high = jax.vmap(tail)(jnp.stack([low, high]))
    return jnp.exp(jnp.where(inside, centre * (offset - reach), -jnp.inf)) + from_low - from_high


def _mills_pair(z: Array, square: Array) -> Array:
    """R(z + k) + R(z - k) as a power series in `square` = k**2."""

    def following(order: Array, before: Array, last: Array) -> Array:
        # The sizes of R's Taylor coefficients. At large z the recurrence amplifies rounding, which the bounds stop.
        # A tie takes the bound: once the sizes underflow, the recurrence's derivatives would overflow.
        return smaller(larger((before - z * last) / order, 0), last / jnp.maximum(z, 1))

    def add(state: tuple[Array, ...], order: Array) -> tuple[tuple[Array, ...], None]:
        total, power, odd, even = state
        odd = following(order - 1, odd, even)
        even = following(order, even, odd)
        return (total + power * even, power * square, odd, even), None

    first = mills(z) + 0 * square
    start: tuple[Array, ...] = (first, square + 0 * first, jnp.ones_like(first), first)
    return 2 * lax.scan(add, start, 2 * jnp.arange(1, _SERIES_TERMS + 1, dtype=z.dtype))[0][0]
