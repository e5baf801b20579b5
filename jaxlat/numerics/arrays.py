"""Helpers for code that runs on NumPy arrays when it can and on JAX tracers when it must."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# In this package's annotations `Array` also stands for the NumPy array that takes its place in a concrete batch.
Numeric = Array | float
Mask = Array | bool
Pair = tuple[Array, Array]
Function = Callable[[Array], Array]
Tree = TypeVar("Tree")
_SHORT = 160
"""Up to this length, comparing every pair of entries costs less than the further kernels of a scan."""


def is_traced(*trees: object) -> bool:
    """Whether any leaf stands for a value under `jit`, `grad` or `vmap`."""
    return any(issubclass(kind, jax.core.Tracer) for kind in _leaf_types(trees))


def is_staging() -> bool:
    """Whether JAX is building a program (as under `jit`), so that even constant work must go into it."""
    return is_traced(_probe())


@jax.jit
def _probe() -> bool:
    return True


def known_value(x: Array) -> Array:
    """Under a plain `grad`, the NumPy array that a tracer stands for. Anything else stays as it is."""
    if not isinstance(x, jax.core.Tracer) or is_staging() or (value := x.to_concrete_value()) is None:
        return x
    return cast(Array, np.asarray(value))


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array or tracer, else NumPy, which compiles nothing for a new shape."""
    return jnp if any(map(_is_jax_type, _leaf_types(trees))) else np


@functools.cache
def _is_jax_type(kind: type) -> bool:
    return issubclass(kind, (Array, jax.core.Tracer))


def _leaf_types(trees: object) -> set[type]:
    return set(map(type, jax.tree_util.tree_leaves(trees)))


def may_hold(condition: Mask | np.ndarray) -> bool:
    """False only if the condition is known to be false everywhere."""
    if isinstance(condition, bool | np.bool_):
        return bool(condition)
    return type(condition) is not np.ndarray or bool(condition.any())


def as_rows(leaf: Array, shape: tuple[int, ...], own: int = 0) -> Array:
    """The leaf with a row for each option of a batch of this `shape`. Its last `own` axes belong to one option."""
    size, tail = math.prod(shape), leaf.shape[leaf.ndim - own :]
    if leaf.shape == shape + tail:
        return leaf.reshape(size, *tail)
    xp = namespace(leaf)
    if leaf.size == math.prod(tail):  # one value for all: a view, however large the batch
        return xp.broadcast_to(leaf.reshape(tail), (size, *tail))
    return xp.broadcast_to(leaf, shape + tail).reshape(size, *tail)


def where_in_batch(kept: Array, values: Array, otherwise: float) -> Array:
    """`where`, for a mask over options whose values may have further axes."""
    return namespace(kept, values).where(kept.reshape(kept.shape + (1,) * (values.ndim - kept.ndim)), values, otherwise)


def choose(condition: Mask, chosen: Tree, otherwise: Tree) -> Tree:
    """`where`, for every leaf of two pytrees."""
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)


def pick(tree: Tree, rows: ArrayLike | slice) -> Tree:
    """These rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def with_edges(values: Array, count: int) -> Array:
    """Each end of the last axis repeated so many times. `jnp.pad` would compile to more kernels."""
    first, last = (jnp.repeat(end, count, -1) for end in (values[..., :1], values[..., -1:]))
    return jnp.concatenate([first, values, last], -1)


def total(terms: Iterable[Array]) -> Array:
    """The sum of the terms as one fused expression."""
    return functools.reduce(operator.add, terms)


def horner(coefficients: Sequence, x: Array) -> Array:
    """The polynomial with these coefficients, the lowest first."""
    return functools.reduce(lambda value, each: value * x + each, coefficients[-2::-1], coefficients[-1])


def dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """A matrix product at full precision: accelerators otherwise round float32 to TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def running_sum(values: Array) -> Array:
    """`cumsum`. For a short vector it is a product, which compiles to one kernel in place of four."""
    if values.size > _SHORT:
        return jnp.cumsum(values)
    return dot(values, np.triu(np.ones((values.size,) * 2, values.dtype)))


def sum_after(values: Array) -> Array:
    """For each entry, the sum of those that follow it."""
    return jnp.append(running_sum(values[::-1])[-2::-1], jnp.zeros_like(values[0]))


def least_after(values: Array, otherwise: Numeric) -> Array:
    """For each entry, the least of `otherwise` and those that follow it. It has no derivatives."""
    if values.size > _SHORT:
        return jax.lax.cummin(jnp.append(values[1:], otherwise), reverse=True)
    return jnp.where(np.triu(np.ones((values.size,) * 2, bool), 1), values[None], otherwise).min(axis=1)
