"""Early exercise without a kink, and Greeks read off the nodes around the root.

Taking max(hold, exercise) at each node makes a lattice's price piecewise linear in its inputs: second
derivatives miss the moving exercise boundary, and the price saw-tooths as the boundary crosses nodes. In the
continuous model the value leaves the payoff as a parabola, V - exercise = (cost / vol**2) * distance**2
(smooth pasting), where `cost` is the rate at which waiting loses money. `paste` replaces the maximum by the
rule that is exact for this parabola wherever the boundary lies between nodes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlat.numerics.arrays import Numeric, larger
from jaxlat.numerics.interpolation import taylor_coefficients

STENCIL = int(__import__("os").environ.get("ST",5))
"""Nodes in the interpolant at the root, which therefore needs STENCIL - 1 neighbours on each side."""


@jax.custom_jvp
def paste(hold: Array, exercise: Array, cost: Array, outer: Numeric) -> Array:
    """A node's value on a trinomial lattice whose two outer branches have mean probability `outer`.

    `cost` is what waiting one step loses where exercise is optimal; where it is not positive, this is the
    plain maximum. A node y spacings (0 < y < 1) from the boundary has V - exercise = cost * y**2 / (2 outer).
    """
    y = _distance(hold, exercise, cost, outer)
    return larger(hold, exercise + larger(cost, 0) * (y * y * (0.5 / outer)))


def _distance(hold: Array, exercise: Array, cost: Array, outer: Numeric) -> Array:
    """y, kept within [0, 1], from (hold - exercise) / cost = ((1 - outer) y**2 + 2 outer y) / (2 outer) - 1 / 2."""
    gain = (hold - exercise) / larger(cost, np.finfo(hold.dtype).tiny ** 0.2)  # leaves room for derivatives
    gain = -larger(-larger(gain, -0.5), -0.5 / outer)
    return (jnp.sqrt(outer + 2 * outer * (1 - outer) * gain) - outer) * (1 / (1 - outer))


@functools.partial(paste.defjvp, symbolic_zeros=True)
def _paste_slopes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Autodiff's derivative with one division in place of four."""
    _, _, cost, outer = primals
    y = _distance(*primals)
    share = y / ((1 - outer) * y + outer)
    slopes = (share, 1 - share, share * (0.5 - 0.5 * y), cost * y * y * (share - 1) * (0.5 / outer**2))
    terms = [a * b for a, b in zip(slopes, tangents, strict=True) if not isinstance(b, SymbolicZero)]
    return paste(*primals), functools.reduce(jnp.add, terms)


def expansion(offsets: Array, values: Array, held: Array) -> Array:
    """The Taylor coefficients of the value about the middle node, in the variable `offsets` (0 there).

    The value's second derivative jumps at the exercise boundary, so the stencil slides off any nodes that
    are not `held`.
    """
    middle, half = len(values) // 2, STENCIL // 2
    free_below, free_above = (
        jnp.cumprod(side[:half].astype(jnp.int32)).sum() for side in (held[middle - 1 :: -1], held[middle + 1 :])
    )
    first = -jnp.where(free_below < half, free_below, STENCIL - 1 - free_above)
    # The middle node comes first, so the constant term is its value exactly.
    order = jnp.arange(STENCIL)
    picks = middle + first + (order - first) % STENCIL
    return taylor_coefficients(offsets[picks], values[picks])


def value_at(coefficients: Array, offset: Array, convex: bool) -> Array:
    """The expansion at `offset`, which is 0 but carries the derivatives in the spot."""
    if convex:
        coefficients = coefficients.at[2].set(larger(coefficients[2], 0))
    return jnp.polyval(lax.rev(coefficients, (0,)), offset)
