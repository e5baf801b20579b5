"""Operations that keep a loop fast when `vmap` runs it for a chunk of options."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

Value = TypeVar("Value")


@jax.custom_batching.custom_vmap
def largest_in_chunk(counts: Array) -> Array:
    """Counts or flags, which under `vmap` become the largest for any option. A loop or `cond` on them stays one."""
    return counts


@largest_in_chunk.def_vmap
def _largest(size: int, mapped: list[bool], counts: Array) -> tuple[Array, bool]:
    return largest_in_chunk(counts.max(axis=0)), False


def if_any_in_chunk(needed: Array, work: Callable[[], Value], otherwise: Value) -> Value:
    """The result of `work`, which must do no harm to an option that does not need it, unless no option does."""
    return lax.cond(largest_in_chunk(needed), work, lambda: otherwise)


@jax.custom_jvp
def set_interior(target: Array, interior: Array) -> Array:
    """`target` with its middle replaced, in place. It allows forward-mode derivatives only."""
    return _update_in_place(target, interior)


set_interior.defjvp(lambda primals, tangents: (set_interior(*primals), set_interior(*tangents)))


@jax.custom_batching.custom_vmap
def _update_in_place(target: Array, interior: Array) -> Array:
    return lax.dynamic_update_slice(target, interior, [*np.subtract(target.shape, interior.shape, dtype=np.int32) // 2])


@_update_in_place.def_vmap
def _update_rows(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
    """JAX's own rule turns the update into a scatter, which is several times slower."""
    rows = (x if each else lax.broadcast(x, [size]) for x, each in zip(arrays, mapped, strict=True))
    return set_interior(*rows), True
