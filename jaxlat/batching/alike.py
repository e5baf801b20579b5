"""Groups that the inputs' shapes do not show, as in a chain that lists an expiry beside every strike."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxlat.batching.groups import TILE, Sharing
from jaxlat.batching.kernel import Kernel
from jaxlat.batching.mapping import map_groups
from jaxlat.numerics.arrays import as_rows, is_traced, namespace
from jaxlat.record import Entry


class Alike(NamedTuple):
    """Tiles of options that differ only in fields that a solver can share. Options go by their flat positions."""

    members: np.ndarray
    """A row for each tile, which repeats its first option where it has no more."""
    places: np.ndarray
    """For each option of the batch, its flat position in `members`, or -1."""
    shares: tuple[bool, ...]
    """For each leaf, whether it may differ within a tile."""


def find_alike(sharing: Sharing, entries: Sequence[Entry], chosen: Array) -> Alike | None:
    """The `chosen` options in tiles, if their values are known and the tiles are full enough to be worth it."""
    shares = tuple(entry.name in sharing.fields for entry in entries)
    keys = [e for e, free in zip(entries, shares, strict=True) if not free and math.prod(e.batch_shape) > 1]
    if is_traced(chosen, [key.value for key in keys]) or (options := np.flatnonzero(chosen)).size < sharing.least:
        return None
    rows = [as_rows(cast(Array, np.asarray(key.value)), chosen.shape, key.spec.axes)[options] for key in keys]
    groups = number_alike(rows, options.size)
    order, count = np.argsort(groups, kind="stable"), np.arange(options.size)
    options, starts = options[order], np.diff(groups[order], prepend=-1) > 0
    slots = (count - np.maximum.accumulate(count * starts)) % TILE
    tiles = np.cumsum(slots == 0) - 1
    if options.size < sharing.least * (tiles[-1] + 1):
        return None
    members, places = np.repeat(options[slots == 0, None], TILE, axis=1), np.full(chosen.size, -1)
    members[tiles, slots], places[options] = options, tiles * TILE + slots
    return Alike(members, places.reshape(chosen.shape), shares)


def number_alike(leaves: Sequence[Array | np.ndarray], size: int) -> np.ndarray:
    """For each of the leaves' `size` rows, a number that it shares with just the rows that are equal in every leaf."""
    columns = np.vstack([leaf.reshape(size, -1).T for leaf in leaves or [np.zeros(size)]])
    order, numbers = np.lexsort(columns), np.zeros(size, int)
    columns = columns.take(order, axis=1)
    numbers[order[1:]] = np.cumsum((columns[:, 1:] != columns[:, :-1]).any(axis=0))
    return numbers


def map_alike(kernel: Kernel, alike: Alike, leaves: Sequence[Array], axes: Sequence[int]) -> list[Array]:
    """The kernel's outputs for the options in the tiles, and zeros for the others."""

    def tiled(leaf: Array, own: int, shares: bool) -> Array:
        if math.prod(leaf.shape[: leaf.ndim - own]) == 1:
            return leaf.reshape(leaf.shape[leaf.ndim - own :])
        return as_rows(leaf, alike.places.shape, own)[alike.members if shares else alike.members[:, :1]]

    def untiled(x: Array) -> Array:
        found = (alike.places >= 0).reshape(alike.places.shape + (1,) * (x.ndim - 2))
        return namespace(x).where(found, x.reshape(-1, *x.shape[2:])[alike.places], 0)

    route, tiles = np.zeros(alike.members.shape, np.int32), list(map(tiled, leaves, axes, alike.shares))
    return list(map(untiled, map_groups(kernel, (-1,), route, tiles, axes)))  # type: ignore[arg-type]
