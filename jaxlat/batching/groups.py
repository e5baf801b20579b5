"""Options that share work, because they differ only in fields that a solver lets in at its last step.

A group is mapped by an inner `vmap` over just those fields. Whatever does not depend on them, such as an exercise
boundary or a rollback, is then computed once, and so are its derivatives.
"""

import math
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import may_hold, namespace
from jaxlat.record import Entry

AXIS = "jaxlat_group"
SMALL_TILE, TILE, LARGE_TILE = 24, 64, 256
"""Groups are cut or padded to one of these sizes, so that three programs serve them all."""


class Sharing(NamedTuple):
    """What a solver can share."""

    fields: Set[str]
    least: int
    """The fewest options that make a group worth its padding."""
    by_value: bool = False
    """Whether the work is so dear that it pays to search the inputs' values for groups that their shapes hide."""

    def axes(self, entries: Sequence[Entry]) -> tuple[int, ...]:
        """The batch axes, counted from the end, along which only these fields vary."""
        shape = np.broadcast_shapes(*(entry.batch_shape for entry in entries))
        others = np.broadcast_shapes((1,) * len(shape), *(e.batch_shape for e in entries if e.name not in self.fields))
        axes = tuple(axis for axis in range(-len(shape), 0) if others[axis] == 1 < shape[axis])
        return axes if math.prod(shape[axis] for axis in axes) >= self.least else ()


def group_range(value: Array) -> tuple[Array, Array]:
    """Within a group's `vmap`: the least and the greatest value of any member."""
    return lax.pmin(value, AXIS), lax.pmax(value, AXIS)


def by_tiles(
    run: Callable[[Array, list[Array]], list[Array]],
    size: int,
    varying: Sequence[bool],
    shared: Sequence[bool],
    route: Array,
    leaves: list[Array],
) -> list[Array]:
    """`run(route, leaves)` with a row for each tile, for options that come in consecutive groups of `size`.

    An option whose route is not 0 is replaced by another of its tile, so that it can do no harm, and gets zeros.
    """
    tile = SMALL_TILE if size <= SMALL_TILE else TILE if size < 4 * LARGE_TILE else LARGE_TILE
    xp, tiles, groups = namespace(route, leaves), -(-size // tile), len(route) // size
    slots = np.arange(tiles * tile)

    def tiled(x: Array) -> Array:
        x = x.reshape(groups, size)
        return (xp.take(x, slots, axis=1, mode="clip") if size % tile else x).reshape(groups * tiles, tile)

    member = tiled(route == 0)
    has_others = may_hold(~member)

    def row(leaf: Array, varies: bool, whole: bool) -> Array:
        if not varies:
            return leaf if whole else xp.repeat(leaf[::size], tiles, axis=0)
        if not has_others:
            return tiled(leaf)
        first = xp.take_along_axis(tiled(leaf), xp.argmax(member, axis=1, keepdims=True), axis=1)
        return xp.where(member, tiled(leaf), first)

    def untiled(x: Array) -> Array:
        if has_others:
            x = namespace(x).where(member.reshape(member.shape + (1,) * (x.ndim - 2)), x, 0)
        return x.reshape(groups, tiles * tile, *x.shape[2:])[:, :size].reshape(groups * size, *x.shape[2:])

    rows = list(map(row, leaves, varying, shared))
    return list(map(untiled, run(member.any(axis=1).astype(np.int32) - 1, rows)))
