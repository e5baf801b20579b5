"""Several steps of a recursion in one kernel, for devices on which each kernel is a launch and a trip to memory.

XLA does not fuse a stencil with the next one. So each node takes the steps by itself, from copies of the vector shifted
by every offset in reach. That repeats work which its neighbours do too,
in proportion to the reach, but in registers.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Values = TypeVar("Values")
_reach = contextvars.ContextVar("reach", default=0)


def reach() -> int:
    """How many nodes to either side a kernel of the function being traced may read; 0 if it is for a CPU."""
    return _reach.get()


@contextlib.contextmanager
def reaching(nodes: int) -> Iterator[None]:
    token = _reach.set(nodes)
    try:
        yield
    finally:
        _reach.reset(token)


def fused_steps(
    step: Callable[[int, float, Sequence[Values]], Values], values: Values, count: int, branches: int
) -> Values:
    """The vectors after `count` steps. For a successor beyond their ends, a node takes its own first value.

    `step(number, offset, successors)` gives the values of the nodes that stand `offset` above the vectors' own. With
    two branches the nodes of every other step lie half-way between, and `count` must be even.
    """
    side = count * (branches - 1) // 2
    rows = [jax.tree.map(lambda x, k=k: _shifted(x, k), values) for k in range(-side, side + 1)]
    for number in range(count):
        left = len(rows) - branches + 1
        rows = [step(number, k - (left - 1) / 2, rows[k : k + branches]) for k in range(left)]
    return rows[0]


def _shifted(values: Array, offset: int) -> Array:
    size, places = len(values), np.arange(len(values)) + offset
    inner = jnp.pad(values, abs(offset))[abs(offset) + offset :][:size]
    return jnp.where((places >= 0) & (places < size), inner, values)
