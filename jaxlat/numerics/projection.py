"""Functions with kinks and jumps, as values at the nodes.

Sampling such a function leaves an error of order spacing or spacing**2 that swings as the break moves between
nodes, and has no true second derivative. Instead each node takes the function's integral against the cardinal
function of cubic interpolation. Summed against any smooth density, these values give the exact integral to
order spacing**4, and they are smooth in the position of the break.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxlat.numerics.arrays import Function, Numeric, Pair, horner, total, with_edges
from jaxlat.numerics.guarded import larger, quotient, smaller
from jaxlat.numerics.quadrature import moment_samples
from jaxlat.numerics.reuse import once

_SUPPORT = 2
_PIECES = (Polynomial.fromroots([-1, 1, 2]) / 2, Polynomial.fromroots([1, 2, 3]) / -6)
"""The cardinal function from 0 to 1 and from 1 to 2. It is even."""
_CELLS_PER_NODE = 4


class Span(NamedTuple):
    """An interval, as seen from each node and in units of the spacing. An end that is None is open."""

    low: Array | None = None
    high: Array | None = None

    def __and__(self, other: "Span") -> "Span":
        lows, highs = ([end for end in ends if end is not None] for ends in zip(self, other, strict=True))
        return Span(
            functools.reduce(larger, lows) if lows else None, functools.reduce(smaller, highs) if highs else None
        )

    def ends(self) -> tuple[Numeric, Numeric]:
        """With each open end as far away as a node can see."""
        return -_SUPPORT if self.low is None else self.low, _SUPPORT if self.high is None else self.high


def sum_restricted(pieces: Sequence[tuple[Array, Span]]) -> Array:
    """The sum of smooth functions, given at the nodes, each times the indicator of its span."""
    whole, edges = [], []
    for formula, (low, high) in pieces:
        values = once(formula)
        if low is None:
            whole.append(values)
        else:
            edges.append((values, low))
        if high is not None:
            edges.append((-values, high if low is None else larger(high, low)))
    return total([*whole, *_above(*map(jnp.stack, zip(*edges, strict=True)))])


def positive_part(values: Array, noise: Array) -> Array:
    """max(function, 0) for a smooth function. Sign changes smaller than `noise` are not kinks."""
    zero, rising = _nearest_zero(values, noise)
    above = _above(values, zero)
    return jnp.where(rising, above, values - above)


def spans_by_sign(values: Array, noise: Array) -> tuple[Span, Span]:
    """Where a smooth function is negative, and where it is positive."""
    zero, rising = _nearest_zero(values, noise)
    return (
        Span(jnp.where(rising, -_SUPPORT, zero), jnp.where(rising, zero, _SUPPORT)),
        Span(jnp.where(rising, zero, -_SUPPORT), jnp.where(rising, _SUPPORT, zero)),
    )


def projected(function: Function, nodes: Array) -> Array:
    """Any function of the position among the `nodes` that has isolated breaks, from its averages over fine cells."""
    half = _SUPPORT * _CELLS_PER_NODE
    centres = (np.arange(-half, (len(nodes) - 1) * _CELLS_PER_NODE + half) + 0.5) / _CELLS_PER_NODE
    samples = moment_samples(function, nodes[0] + float(centres[0]), nodes[1] / _CELLS_PER_NODE, len(centres))
    distances = abs(centres[: 2 * half])
    weights = np.where(distances < 1, _PIECES[0](distances), _PIECES[1](distances)) / _CELLS_PER_NODE
    nearby = _CELLS_PER_NODE * np.arange(len(nodes))[:, None] + np.arange(2 * half)
    return jnp.sum(jnp.asarray(weights, nodes.dtype)[None] * samples[nearby], axis=-1)


def _above(values: Array, cut: Array) -> Array:
    """Each node's integral from `cut` upward, with the function taken as the parabola through its neighbours."""
    padded, behind = with_edges(values, 1), cut < 0
    below, above = padded[..., :-2], padded[..., 2:]
    distance = jnp.where(behind, -cut, cut)
    inside = distance < _SUPPORT
    terms = values, jnp.where(behind, below - above, above - below) / 2, (above + below) / 2 - values
    tail = sum(term * _tail_moment(power, jnp.where(inside, distance, 1)) for power, term in enumerate(terms))
    tail = jnp.where(inside, tail, 0)
    return jnp.where(behind, values - tail, tail)


def _tail_moment(power: int, distance: Array) -> Array:
    """The integral of u**power times the cardinal function, from `distance` to the end of its support."""
    inner, outer = ((piece * Polynomial.basis(power)).integ() for piece in _PIECES)
    outer = outer(_SUPPORT) - outer
    inner = outer(1) + inner(1) - inner
    # About the knot, where the two pieces meet, the coefficients are small enough for float32.
    far, extra = (piece(Polynomial([1, 1])).coef.tolist() for piece in (outer, inner - outer))
    offset = distance - 1
    inside = smaller(offset, 0)
    return horner(far, offset) + inside**2 * horner(extra[2:], inside)  # the pieces agree in value and slope


def _nearest_zero(values: Array, noise: Array) -> Pair:
    """From each node, the offset of a sign change within the support, and whether the function rises through it."""
    left, right = values[:-1], values[1:]
    crosses = ((left > 0) != (right > 0)) & (abs(left - right) > noise[1:])
    shares = quotient(left, left - right, crosses, -1)
    padding = jnp.full_like(shares[:_SUPPORT], -1)
    shares = jnp.concatenate([padding, shares, padding])
    # With no sign change, a rise at one end of the support or the other keeps all or nothing.
    zero = jnp.where(values > 0, -_SUPPORT, jnp.full_like(values, _SUPPORT))
    behind = values > 0
    for cell in (-2, 1, -1, 0):
        share = shares[_SUPPORT + cell :][: len(values)]
        zero = jnp.where(share >= 0, cell + share, zero)
        behind = jnp.where(share >= 0, cell < 0, behind)
    return once(zero), behind == (values > 0)
