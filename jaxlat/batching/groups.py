"""Options that share work, because they differ only in fields that a solver lets in at its last step.

A group is mapped by an inner `vmap` over just those fields. Whatever does not depend on them, such as an exercise
boundary or a rollback, is then computed once, and so are its derivatives.
"""

import math
from collections.abc import Sequence, Set
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from jax import Array, lax

from jaxlat.numerics import Pair, as_rows, is_traced, namespace, where_in_batch
from jaxlat.record import Entry

if TYPE_CHECKING:
    from jaxlat.batching.kernel import Execution

AXIS = "jaxlat_group"
SMALL_TILE, TILE, LARGE_TILE = 24, 64, 256
"""Groups are cut or padded to one of these sizes, so that three programs serve them all."""


class Tiles(NamedTuple):
    """Groups, cut to one size. Options go by their flat positions in the batch."""

    members: Array
    """A row for each tile. A place that is spare, or whose option is not chosen, repeats a member."""
    used: Array
    """Whether each tile has any chosen option."""
    places: Array
    """For each option of the batch, its flat position in `members`, or -1 if it is not chosen."""
    varying: tuple[bool, ...]
    """For each leaf, whether it may differ within a tile."""

    def gather(self, entry: Entry, varies: bool) -> Array:
        """The leaf with a row for each tile, unless all options have the same."""
        if not _differs(entry):
            return entry.value.reshape(entry.value.shape[len(entry.batch_shape) :])
        rows = as_rows(entry.value, self.places.shape, entry.spec.axes)
        return namespace(rows, self.members).asarray(rows)[self.members if varies else self.members[:, 0]]

    def scatter(self, output: Array) -> Array:
        """The tiles' output in the shape of the batch, with zeros for the options that are not chosen."""
        return where_in_batch(self.places >= 0, output.reshape(-1, *output.shape[2:])[self.places], 0)


class Sharing(NamedTuple):
    """The work that a solver's options can share."""

    fields: Set[str]
    """The fields in which they may differ."""
    least: int
    """The fewest options that make a group worth its padding."""
    by_value: bool = False
    """Whether the work is so dear that it pays to search the inputs' values for groups that their shapes hide."""
    method: "Execution | None" = None
    """The form of the solver that prices a member, if that is another. Only it may call `group_range`."""

    def axes(self, entries: Sequence[Entry]) -> tuple[int, ...]:
        """The batch axes, counted from the end, along which only these fields vary."""
        shapes = {(entry.batch_shape, entry.name in self.fields) for entry in entries}
        shape = np.broadcast_shapes(*(each for each, _ in shapes))
        others = np.broadcast_shapes((1,) * len(shape), *(each for each, is_free in shapes if not is_free))
        axes = tuple(axis for axis in range(-len(shape), 0) if others[axis] == 1 < shape[axis])
        return axes if math.prod(shape[axis] for axis in axes) >= self.least else ()

    def tiles(self, entries: Sequence[Entry], chosen: Array) -> Tiles | None:
        """The `chosen` options in tiles, if they have groups that are worth it."""
        if axes := self.axes(entries):
            return _along(axes, entries, chosen)
        return self._by_value(entries, chosen) if self.by_value else None

    def _by_value(self, entries: Sequence[Entry], chosen: Array) -> Tiles | None:
        """As in a chain that lists an expiry beside every strike."""
        keys = [entry for entry in entries if _differs(entry) and entry.name not in self.fields]
        if is_traced(chosen, [key.value for key in keys]) or (options := np.flatnonzero(chosen)).size < self.least:
            return None
        groups = number_alike([as_rows(key.value, chosen.shape, key.spec.axes)[options] for key in keys], options.size)
        order, count = np.argsort(groups, kind="stable"), np.arange(options.size)
        options, starts = options[order], np.diff(groups[order], prepend=-1) > 0
        slots = (count - np.maximum.accumulate(count * starts)) % TILE
        tiles = np.cumsum(slots == 0) - 1
        if options.size < self.least * (tiles[-1] + 1):
            return None
        members, places = np.repeat(options[slots == 0, None], TILE, axis=1), np.full(chosen.size, -1)
        members[tiles, slots], places[options] = options, tiles * TILE + slots
        varying = tuple(entry.name in self.fields and _differs(entry) for entry in entries)
        return Tiles(*cast(tuple, (members, np.ones(len(members), bool), places.reshape(chosen.shape), varying)))


WHOLE_MODEL = Sharing(frozenset(), least=1)
"""Nearly all the work depends on the model alone, so all contracts under one model share it: see `together`."""


def group_range(value: Array) -> Pair:
    """Within a group's `vmap`: the least and the greatest value of any member."""
    return lax.pmin(value, AXIS), lax.pmax(value, AXIS)


def number_alike(leaves: Sequence[Array | np.ndarray], size: int) -> np.ndarray:
    """For each of the leaves' `size` rows, a number that it shares with just the rows that are equal in every leaf."""
    columns = np.vstack([leaf.reshape(size, -1).T for leaf in leaves or [np.zeros(size)]])
    order, numbers = np.lexsort(columns), np.zeros(size, int)
    columns = columns.take(order, axis=1)
    numbers[order[1:]] = np.cumsum((columns[:, 1:] != columns[:, :-1]).any(axis=0))
    return numbers


def _differs(entry: Entry) -> bool:
    return math.prod(entry.batch_shape) != 1


def _along(axes: tuple[int, ...], entries: Sequence[Entry], chosen: Array) -> Tiles:
    """The groups that lie along these axes. Their shapes do not depend on any value, so they can be traced."""
    xp, last = namespace(chosen), range(-len(axes), 0)
    size = math.prod(chosen.shape[axis] for axis in axes)
    tile = SMALL_TILE if size <= SMALL_TILE else TILE if size < 4 * LARGE_TILE else LARGE_TILE
    width = size + -size % tile

    options = xp.moveaxis(xp.arange(chosen.size).reshape(chosen.shape), axes, last)
    members = options.reshape(-1, size)[:, np.arange(width).clip(max=size - 1)].reshape(-1, tile)
    is_chosen = chosen.ravel()[members]
    stand_in = xp.take_along_axis(members, is_chosen.argmax(axis=1, keepdims=True), axis=1)
    places = xp.moveaxis(xp.arange(members.size).reshape(-1, width)[:, :size].reshape(options.shape), last, axes)
    shapes = [(1,) * chosen.ndim + entry.batch_shape for entry in entries]
    varying = tuple(any(shape[axis] > 1 for axis in axes) for shape in shapes)
    return Tiles(xp.where(is_chosen, members, stand_in), is_chosen.any(axis=1), xp.where(chosen, places, -1), varying)
