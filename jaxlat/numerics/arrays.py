"""Helpers for code that runs on NumPy arrays when it can and on JAX tracers when it must."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Numeric = Any
"""A Python number, a NumPy array or a JAX array."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf stands for a value under `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether JAX is building a program (as under `jit`), so that even constant work must go into it."""
    return is_traced(_probe())


@jax.jit
def _probe() -> bool:
    return True


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array or tracer, else NumPy, which compiles nothing for a new shape."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def may_hold(condition: Numeric) -> bool:
    """False only if the condition is known to be false everywhere."""
    return isinstance(condition, jax.Array) or bool(np.any(condition))


def larger(a: Numeric, b: Numeric) -> jax.Array:
    """The maximum as one machine instruction. Unlike `jnp.maximum`, a tie or a NaN gives `b`."""
    return jnp.where(a > b, a, b)


def dot(a: Numeric, b: Numeric) -> jax.Array:
    """A matrix product at full precision: accelerators otherwise round float32 to TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
