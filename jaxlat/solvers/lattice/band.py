"""Backward induction over a band of a recombining lattice.

Nodes more than a few standard deviations from the mean path are never reached, so the rollback keeps only a
band around that path, and its cost grows as steps**1.5. The band narrows in stages toward the root and is
re-centred every few dozen steps, so it follows any drift.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.loops import set_interior

_BLOCK = 64
"""Steps between re-centrings."""
_MAX_STAGES = 6
"""Each stage has its own width, and so its own compiled loop."""


class Tree(NamedTuple):
    """One option's lattice. Node j of step i lies at log spot i * down + j * spacing from the root."""

    weights: tuple[Array, ...]
    """The discounted probability of each branch, the lowest first."""
    down: Array
    spacing: Array

    def reflected(self) -> "Tree":
        """The lattice of 1 / spot with the asset as numeraire, on which a call becomes a put."""
        moves = [self.down + j * self.spacing for j in range(len(self.weights))]
        weights = [weight * jnp.exp(move) for weight, move in zip(self.weights, moves, strict=True)]
        return Tree(tuple(reversed(weights)), -moves[-1], self.spacing)


class Rule(NamedTuple):
    """How a node's value follows from the discounted expectation of the next step's."""

    settle: Callable[..., Array]
    """(holding values, *terms) -> values. Scaling all its arguments must scale its result."""
    terms: Callable[[Array, Numeric], tuple[Array, ...]]
    """(levels, step) -> what `settle` needs at each node, such as the exercise value."""
    steady: bool = False
    """Whether the nodes do not drift and the terms ignore the step, so that they are computed only once."""


HOLD = Rule(lambda hold: hold, lambda levels, step: (), steady=True)
"""No early exercise."""


class Band(NamedTuple):
    """How much of a lattice to keep."""

    reach: float
    """Standard deviations either side of the mean path; `math.inf` keeps every node."""
    margin: int = 0
    """Extra nodes either side of the root, which also get values."""
    symmetric: bool = False
    """Whether the mean path runs along the middle of the lattice, so the band need not follow it."""

    def width(self, branches: int, step: int) -> int:
        """How many nodes to keep up to `step`."""
        variance = 1 / 4 if branches == 2 else 1 / 3 if self.symmetric else 2 / 3  # the most a step can have
        lead = 0 if self.symmetric else _lead(self.reach)
        half = math.sqrt(variance * (self.reach**2 * step + lead**2))
        interior = min(2 * half - 1 + self.margin, (branches - 1) * step + 1 + 2 * self.margin)
        # The two ends are never updated. Whole SIMD registers in between cost no more than part of one.
        return 4 * math.ceil(max(interior, 1) / 4) + 2


def roll_back(tree: Tree, steps: int, band: Band, start: Callable[[Array], Array], rule: Rule) -> Array:
    """The values at the root and its `band.margin` neighbours on each side.

    `start` gives the values of step `steps` from its levels: its spots, as multiples of the root's.
    """
    branches, dtype = len(tree.weights), tree.spacing.dtype
    span = branches - 1
    middle = span / 2
    half_turn = 2 // span  # after this many steps a vector has lost one node at each end
    turn = 2 * half_turn
    mean = middle if band.symmetric else sum(j * w for j, w in enumerate(tree.weights)) / sum(tree.weights)

    def level(step: Numeric, node: Numeric) -> Array:
        limit = math.log(np.finfo(dtype).max) / 4  # so that a product of levels stays finite
        return jnp.exp(jnp.clip(step * tree.down + node * tree.spacing, -limit, limit))

    def lowest_node(step: Numeric, width: int) -> Numeric:
        """Where a vector of `width` nodes starts at `step`."""
        if band.symmetric:
            return step - width // 2
        lowest = middle * step - (width - 1) / 2
        # Within a block the vector moves with the lattice's middle; put it where the mean path will be shortly.
        offset = (mean - middle) * jnp.maximum(step - _lead(band.reach), step / 2)
        slack = jnp.maximum(lowest + 1 + band.margin, 0)  # no use in going beyond the lattice's own edge
        return lax.stop_gradient(jnp.round(lowest + jnp.clip(offset, -slack, slack)).astype(dtype))

    def window(values: Array, start: Numeric, width: int) -> Array:
        """`width` values from position `start`, repeating the end ones if that runs over."""
        if band.symmetric:
            return values[int(start) : int(start) + width]
        return values.at[jnp.asarray(start, np.int32) + jnp.arange(width, dtype=np.int32)].get(mode="clip")

    def step_back(values: Array, terms: Sequence[Array], weights: Sequence[Numeric] = tree.weights) -> Array:
        size = len(values) - span
        hold = functools.reduce(jnp.add, (w * values[j : j + size] for j, w in enumerate(weights)))
        return rule.settle(hold, *(term[:size] for term in terms))

    # The steps of a half turn share one kernel. Leaving the first one's result divided by a weight, and
    # making up for it in the second, saves two of that kernel's nine operations.
    unit = jnp.maximum(tree.weights[0], np.finfo(dtype).eps ** 2)
    fused: list = [[1, tree.weights[1] / unit], [unit * w for w in tree.weights]] if span == 1 else [tree.weights]

    def fused_terms(k: int, levels: Array, step: Numeric) -> list[Array]:
        return [term * (1 / unit) if span == 1 and k == 0 else term for term in rule.terms(levels, step)]

    def block(rungs: Array, length: int, step: Numeric, values: Array, lowest: Numeric) -> Array:
        """Take `length` steps back from `step`. `rungs` are the levels relative to the vector's middle node."""
        nudges = [level(-(k + 1), -(k // half_turn)) for k in range(turn)]
        anchor, glide = level(step, lowest + len(rungs) // 2), level(-turn, -2)
        tables = [fused_terms(k, rungs * (anchor * nudges[k]), step) for k in range(half_turn) if rule.steady]

        def iterate(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # Writing into the other of two vectors lets XLA work in place, with no copy and no padding.
            source, target, anchor = state
            for first in (0, half_turn):
                inner = source
                for k in range(half_turn):
                    levels, now = rungs * (anchor * nudges[first + k]), step - (i * turn + first + k + 1)
                    inner = step_back(inner, tables[k] if rule.steady else fused_terms(k, levels, now), fused[k])
                source, target = set_interior(target, inner), source
            return source, target, anchor if rule.steady else anchor * glide

        return lax.fori_loop(0, length // turn, iterate, (values, values, anchor))[0]

    def stage(step: int, blocks: int, length: int, values: Array, lowest: Numeric) -> tuple[Array, Numeric]:
        """Take `blocks` blocks of `length` steps at one width, re-centring the band before each."""
        width = band.width(branches, step)
        rungs = ladder(width)

        def recentred(step: Numeric, values: Array, lowest: Numeric) -> tuple[Array, Numeric]:
            first = lowest_node(step, width)
            return window(values, first - lowest, width), first

        def advance(number: Numeric, state: tuple[Array, Numeric]) -> tuple[Array, Numeric]:
            now = step - length * jnp.asarray(number, dtype)
            return recentred(now - length, block(rungs, length, now, *state), state[1] - middle * length)

        values, lowest = (values, lowest) if step == steps else recentred(step, values, lowest)
        if blocks == 1:
            return block(rungs, length, step, values, lowest), lowest - middle * length
        return lax.fori_loop(0, blocks, advance, (values, lowest))

    def ladder(width: int) -> Array:
        return widest[len(widest) // 2 - width // 2 :][:width]

    step, width = steps, band.width(branches, steps)
    # Levels as products of coarse and fine ones, because exponentials would cost as much as several steps.
    coarse, fine = np.arange(0, width, 8) - width // 2, np.arange(8)
    widest = jnp.outer(level(0, jnp.asarray(coarse, dtype)), level(0, jnp.asarray(fine, dtype))).ravel()[:width]
    lowest = lowest_node(step, width)
    values = start(ladder(width) * level(step, lowest + width // 2))
    # With a margin the last step stays out of the loops, whose running levels gather rounding error.
    for blocks, length in _stages(max(steps - bool(band.margin), 0), turn, band.symmetric):
        values, lowest = stage(step, blocks, length, values, lowest)
        step -= blocks * length

    width = span * step + 1 + 2 * band.margin
    values = window(values, -band.margin - lowest, width)
    for last in reversed(range(step)):
        values = step_back(values, rule.terms(ladder(width) * level(last, width // 2 - band.margin), last))
    return values


def _lead(reach: float) -> float:
    """How many steps into a block the band is centred: the early end needs less width, so it takes more drift."""
    return max(0.0, (_BLOCK - reach**2) / 2)


def _stages(steps: int, turn: int, symmetric: bool) -> list[tuple[int, int]]:
    """(blocks, steps in each) for each stage, from expiry toward the root. Fewer than `turn` steps remain."""
    blocks, rest = divmod(steps - steps % turn, _BLOCK)
    count = min(blocks, _MAX_STAGES)
    stages = [(len(part), _BLOCK) for part in np.array_split(np.arange(blocks), count)] if count else []
    stages += [(1, rest)] if rest else []
    return [(1, blocks * length) for blocks, length in stages] if symmetric else stages
