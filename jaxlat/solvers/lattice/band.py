"""Backward induction over a band of a recombining lattice.

Nodes more than a few standard deviations from the mean path are never reached, so the rollback keeps only a
band around that path, and its cost grows as steps**1.5. The band narrows in stages toward the root and is
re-centred every few dozen steps, so it follows any drift.

The published trees need this rollback, because each fixes its own nodes and probabilities for the whole life. The
backward driver lays out new nodes for each period, and so reproduces none of them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics import Function, Numeric, epsilon, fusion, log_limit, set_interior, total

_BLOCK = 64
"""Steps between re-centrings."""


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
    stages: int = 6
    """The most times that it narrows. Each width is a loop to compile."""

    def width(self, branches: int, step: int) -> int:
        """How many nodes to keep up to `step`."""
        variance = 1 / 4 if branches == 2 else 1 / 3 if self.symmetric else 2 / 3  # the most a step can have
        lead = 0 if self.symmetric else _lead(self.reach)
        half = math.sqrt(variance * (self.reach**2 * step + lead**2))
        interior = min(2 * half - 1 + self.margin, (branches - 1) * step + 1 + 2 * self.margin)
        # The two ends are never updated. Whole SIMD registers in between cost no more than part of one.
        return 4 * math.ceil(max(interior, 1) / 4) + 2


def roll_back(tree: Tree, steps: int, band: Band, start: Function, rule: Rule) -> Array:
    """The values at the root and its `band.margin` neighbours on each side.

    `start` gives the values of step `steps` from its levels: its spots, as multiples of the root's.
    """
    band = band._replace(stages=1) if fusion.reach() > 0 else band  # a fused loop is slow to compile
    walk = _Walk(tree, band, rule, steps)
    step, width = steps, band.width(walk.branches, steps)
    lowest = walk.lowest_node(step, width)
    values = start(walk.ladder(width) * walk.level(step, lowest + width // 2))
    # With a margin the last step stays out of the loops, whose running levels gather rounding error.
    for blocks, length in _stages(max(steps - bool(band.margin), 0), walk.turn, band):
        if step < steps:
            values, lowest = walk.recentred(step, band.width(walk.branches, step), values, lowest)
        values, lowest = walk.stage(step, blocks, length, values, lowest)
        step -= blocks * length

    width = walk.span * step + 1 + 2 * band.margin
    values = walk.window(values, -band.margin - lowest, width)
    for last in reversed(range(step)):
        levels = walk.ladder(width) * walk.level(last, width // 2 - band.margin)
        values = walk.step_back(values, rule.terms(levels, last), tree.weights)
    return values


class _Walk:
    """The moves of a rollback. A vector of values is placed in the lattice by the number of its lowest node."""

    def __init__(self, tree: Tree, band: Band, rule: Rule, steps: int) -> None:
        self.tree, self.band, self.rule, self.dtype = tree, band, rule, tree.spacing.dtype
        self.branches = len(tree.weights)
        self.span = self.branches - 1
        self.half_turn = 2 // self.span  # after this many steps a vector has lost one node at each end
        self.turn = 2 * self.half_turn
        # Levels as products of coarse and fine ones, because exponentials would cost as much as several steps.
        width = band.width(self.branches, steps)
        coarse, fine = (jnp.asarray(x, self.dtype) for x in (np.arange(0, width, 8) - width // 2, np.arange(8)))
        self._widest = jnp.outer(self.level(0, coarse), self.level(0, fine)).ravel()[:width]

    def level(self, step: Numeric, node: Numeric) -> Array:
        limit = log_limit(self.tree.spacing) / 2  # so that a product of levels stays finite
        return jnp.exp(jnp.clip(step * self.tree.down + node * self.tree.spacing, -limit, limit))

    def ladder(self, width: int) -> Array:
        """The levels of a vector's nodes, relative to its middle one."""
        return self._widest[len(self._widest) // 2 - width // 2 :][:width]

    def lowest_node(self, step: Numeric, width: int) -> Numeric:
        """Where a vector of `width` nodes starts at `step`."""
        if self.band.symmetric:
            return step - width // 2
        weights, middle = self.tree.weights, self.span / 2
        lowest, mean = middle * step - (width - 1) / 2, sum(j * w for j, w in enumerate(weights)) / sum(weights)
        # Within a block the vector moves with the lattice's middle; put it where the mean path will be shortly.
        offset = (mean - middle) * jnp.maximum(step - _lead(self.band.reach), step / 2)
        slack = jnp.maximum(lowest + 1 + self.band.margin, 0)  # no use in going beyond the lattice's own edge
        return lax.stop_gradient(jnp.round(lowest + jnp.clip(offset, -slack, slack)).astype(self.dtype))

    def window(self, values: Array, start: Numeric, width: int) -> Array:
        """`width` values from position `start`, repeating the end ones if that runs over."""
        if self.band.symmetric:
            return values[int(start) : int(start) + width]
        return values.at[jnp.asarray(start, np.int32) + jnp.arange(width, dtype=np.int32)].get(mode="clip")

    def recentred(self, step: Numeric, width: int, values: Array, lowest: Numeric) -> tuple[Array, Numeric]:
        first = self.lowest_node(step, width)
        return self.window(values, first - lowest, width), first

    def step_back(self, values: Array, terms: Sequence[Array], weights: Sequence[Numeric]) -> Array:
        size = len(values) - self.span
        hold = total(w * values[j : j + size] for j, w in enumerate(weights))
        return self.rule.settle(hold, *(term[:size] for term in terms))

    def stage(self, step: int, blocks: int, length: int, values: Array, lowest: Numeric) -> tuple[Array, Numeric]:
        """Take `blocks` blocks of `length` steps at one width, re-centring the band after each."""
        lost = self.span / 2 * length
        if blocks == 1:
            return self._block(length, step, values, lowest), lowest - lost

        def advance(number: Array, state: tuple[Array, Numeric]) -> tuple[Array, Numeric]:
            now = step - length * jnp.asarray(number, self.dtype)
            return self.recentred(now - length, len(values), self._block(length, now, *state), state[1] - lost)

        return lax.fori_loop(0, blocks, advance, (values, lowest))

    def _block(self, length: int, step: Numeric, values: Array, lowest: Numeric) -> Array:
        """Take `length` steps back from `step`."""
        if fusion.reach() > 0:
            return self._fused_block(length, step, values, lowest)
        rungs, half_turn, turn, steady = self.ladder(len(values)), self.half_turn, self.turn, self.rule.steady
        nudges = [self.level(-(k + 1), -(k // half_turn)) for k in range(turn)]
        anchor, glide = self.level(step, lowest + len(rungs) // 2), self.level(-turn, -2)
        weights, scales = self._paired_weights()

        def terms(k: int, anchor: Array, step: Numeric) -> Sequence[Array]:
            found, scale = self.rule.terms(rungs * (anchor * nudges[k]), step), scales[k % half_turn]
            return found if scale is None else [term * scale for term in found]

        tables = [terms(k, anchor, step) for k in range(half_turn) if steady]

        def iterate(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # Writing into the other of two vectors lets XLA work in place, with no copy and no padding.
            source, target, anchor = state
            for first in (0, half_turn):
                inner = source
                for k in range(half_turn):
                    now = step - (i * turn + first + k + 1)
                    inner = self.step_back(inner, tables[k] if steady else terms(first + k, anchor, now), weights[k])
                source, target = set_interior(target, inner), source
            return source, target, anchor if steady else anchor * glide

        return lax.fori_loop(0, length // turn, iterate, (values, values, anchor))[0]

    def _fused_block(self, length: int, step: Numeric, values: Array, lowest: Numeric) -> Array:
        rungs, most = self.ladder(len(values)), fusion.reach() * self.half_turn

        def take(count: int, done: Numeric, values: Array) -> Array:
            middle = rungs * self.level(step - done, lowest + len(rungs) // 2 - self.span / 2 * done)

            @functools.cache
            def terms(later: int, offset: float) -> tuple[Array, ...]:
                return self.rule.terms(middle * self.level(-later, offset - self.span / 2 * later), step - done - later)

            def one(number: int, offset: float, successors: Sequence[Array]) -> Array:
                hold = total(map(jnp.multiply, self.tree.weights, successors))
                return self.rule.settle(hold, *terms(0 if self.rule.steady else number + 1, offset))

            return fusion.fused_steps(one, values, count, self.branches)

        def twice(i: Array, values: Array) -> Array:
            """The second kernel writes over the first one's input, so nothing is copied."""
            done = jnp.asarray(2 * most * i, self.dtype)
            return take(most, done + most, take(most, done, values))

        turns = length // (2 * most)
        values = lax.fori_loop(0, turns, twice, values, unroll=self.rule.steady and turns <= 4) if turns else values
        for done in range(2 * most * turns, length, most):
            values = take(min(most, length - done), done, values)
        return values

    def _paired_weights(self) -> tuple[list[Sequence[Numeric]], list[Array | None]]:
        """For each step of a half turn, its weights and the factor on its terms.

        A binomial tree's two steps share one kernel. Leaving the first one's result divided by a weight, and making
        up for it in the second, saves two of that kernel's nine operations.
        """
        weights = self.tree.weights
        if self.half_turn == 1:
            return [weights], [None]
        unit = jnp.maximum(weights[0], epsilon(weights[0]) ** 2)
        return [[1, weights[1] / unit], [unit * w for w in weights]], [1 / unit, None]


def _lead(reach: float) -> float:
    """How many steps into a block the band is centred: the early end needs less width, so it takes more drift."""
    return max(0.0, (_BLOCK - reach**2) / 2)


def _stages(steps: int, turn: int, band: Band) -> list[tuple[int, int]]:
    """(blocks, steps in each) for each stage, from expiry toward the root. Fewer than `turn` steps remain."""
    if band.symmetric and band.stages == 1:
        return [(1, steps - steps % turn)]
    blocks, rest = divmod(steps - steps % turn, _BLOCK)
    count = min(blocks, band.stages)
    stages = [(len(part), _BLOCK) for part in np.array_split(np.arange(blocks), count)] if count else []
    stages += [(1, rest)] if rest else []
    return [(1, blocks * length) for blocks, length in stages] if band.symmetric else stages
