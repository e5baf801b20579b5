"""Early exercise without a kink, and Greeks read off the nodes around the root.

Taking max(hold, exercise) at each node makes a lattice's price piecewise linear in its inputs: second
derivatives miss the moving exercise boundary, and the price saw-tooths as the boundary crosses nodes. In the
continuous model the value leaves the payoff as a parabola, V - exercise = (cost / vol**2) * distance**2
(smooth pasting), where `cost` is the rate at which waiting loses money. `paste` replaces the maximum by the
rule that is exact for this parabola wherever the boundary lies between nodes.
"""

import functools
import itertools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlat.numerics import Numeric, Pair, gauss_legendre, larger, smaller, taylor_coefficients, tiny, total

CURVATURE_STEPS = 1024
"""Enough steps to bring volga within 0.1% of vega / vol for 95% of American options."""
_Y, _WEIGHTS = gauss_legendre(8)
_BEND = float(_WEIGHTS @ (12 * _Y**2 * (1 - _Y) / (1 + 5 * _Y)) / (_WEIGHTS @ (_Y * (1 - _Y)) ** 2))
"""The size of the quartic in `paste`: about 8.2."""
_LINE_ENDS = (0, 0.16, 0.38, 0.7)
"""The stretches of y to which `paste_by_lines` fits its lines. Beyond them holding is near enough."""


def paste(hold: Array, exercise: Array, cost: Array, outer: Numeric, drift: Numeric = 0.0) -> Array:
    """A node's value on a trinomial lattice whose two outer branches have mean probability `outer`.

    `cost` is what waiting one step loses where exercise is optimal; where it is not positive, this is the
    plain maximum. A node y spacings (0 < y < 1) from the boundary has V - exercise = cost * y**2 / (2 outer).

    `drift` is one step's mean move away from the exercise region, in spacings. It gives the parabola a cubic
    term, which for outer = 1 / 6 lowers the value by 12 drift * cost * y**2 (1 - y) / (1 + 5 y); a quartic
    with the same mean stands in for that.
    """
    bend = 0.0 if isinstance(drift, float) and not drift else _BEND * jnp.clip(lax.stop_gradient(drift), -0.25, 0.25)
    return _paste(hold, exercise, cost, outer, bend)


@jax.custom_jvp
def _paste(hold: Array, exercise: Array, cost: Array, outer: Numeric, bend: Numeric) -> Array:
    y, cost = _distance(hold, exercise, cost, outer), larger(cost, 0)
    return jnp.where(2 * outer * (hold - exercise) < cost, exercise + cost * _premium(y, outer, bend), hold)


def _premium(y: Array, outer: Numeric, bend: Numeric) -> Array:
    return y * y * (0.5 / outer - bend * (1 - y) ** 2)


def _gain(y: Array, outer: Numeric) -> Array:
    """(hold - exercise) / cost."""
    return ((0.5 / outer - 0.5) * y + 1) * y - 0.5


def _distance(hold: Array, exercise: Array, cost: Array, outer: Numeric) -> Array:
    """y, kept within [0, 1]: the inverse of `_gain`."""
    gain = (hold - exercise) / larger(cost, tiny(hold) ** 0.2)  # leaves room for derivatives
    gain = smaller(larger(gain, -0.5), 0.5 / outer)
    return (jnp.sqrt(outer + 2 * outer * (1 - outer) * gain) - outer) * (1 / (1 - outer))


@functools.partial(_paste.defjvp, symbolic_zeros=True)
def _paste_slopes(primals: tuple, tangents: tuple) -> Pair:
    """Autodiff's derivative, with one division in place of four."""
    hold, exercise, cost, outer, bend = primals
    y = _distance(hold, exercise, cost, outer)
    share = y * (1 - 2 * outer * bend * (1 - y) * (1 - 2 * y)) / ((1 - outer) * y + outer)
    in_outer = cost * y * y * (share - 1) * (0.5 / outer**2)
    in_cost, in_bend = _premium(y, outer, bend) - _gain(y, outer) * share, -cost * (y * (1 - y)) ** 2
    terms = zip((share, 1 - share, in_cost, in_outer, in_bend), tangents, strict=True)
    return _paste(*primals), total(a * b for a, b in terms if not isinstance(b, SymbolicZero))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def paste_by_lines(hold: Array, exercise: Array, cost: Array, outer: float) -> Array:
    """`paste` within 3% of the cost and with its derivatives, as the greatest of a few lines fitted to it.

    It has no root or division, which would take as long as all the rest of a step on two assets.
    """
    value = larger(hold, exercise)
    for ends in itertools.pairwise(_LINE_ENDS):
        y = np.linspace(*ends)
        slope, level = np.polyfit(_gain(cast(Array, y), outer), y**2 / (2 * outer), 1).tolist()
        value = larger(exercise + (slope * (hold - exercise) + level * cost), value)
    return value


@paste_by_lines.defjvp
def _slopes_of_paste(outer: float, primals: tuple, tangents: tuple) -> Pair:
    return paste_by_lines(*primals, outer), jax.jvp(functools.partial(paste, outer=outer), primals, tangents)[1]


def expansion(offsets: Array, values: Array, held: Array) -> Array:
    """The Taylor coefficients of the value about the middle node, in the variable `offsets` (0 there).

    Unlike the driver's `Reading`, which serves any spot, these can be extrapolated between two lattices.
    The interpolant takes the middle node and half of the others. The value's second derivative jumps at the
    exercise boundary, so it slides off any nodes that are not `held`.
    """
    middle = len(values) // 2
    size, half = middle + 1, (middle + 1) // 2
    free_below, free_above = (
        jnp.cumprod(side[:half].astype(jnp.int32)).sum() for side in (held[middle - 1 :: -1], held[middle + 1 :])
    )
    first = -jnp.where(free_below < half, free_below, middle - free_above)
    # The middle node comes first, so the constant term is its value exactly.
    picks = middle + first + (jnp.arange(size) - first) % size
    return taylor_coefficients(offsets[picks], values[picks])


def value_at(coefficients: Array, offset: Array, convex: bool) -> Array:
    """The expansion at `offset`, which is 0 but carries the derivatives in the spot."""
    if convex:
        coefficients = coefficients.at[2].set(larger(coefficients[2], 0))
    return jnp.polyval(lax.rev(coefficients, (0,)), offset)
