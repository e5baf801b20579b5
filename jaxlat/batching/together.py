"""Options that all read their values off one solve of their model.

Only the contracts are mapped, so whatever depends on the model alone is computed once. JAX differentiates the whole as
it stands, and a gradient in any number of the model's parameters takes one reverse pass.
"""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import programs, store
from jaxlat.batching.kernel import Kernel
from jaxlat.batching.policy import default_device
from jaxlat.numerics.arrays import is_staging, is_traced

_BLOCKS = (2_048, 8_192, 32_768)
"""Concrete batches are padded to one of these sizes or cut to the last, so that few programs serve them all."""


def map_together(kernel: Kernel, mine: Array, leaves: Sequence[Array]) -> list[Array]:
    """The kernel's outputs where `mine` holds, and zeros elsewhere. The contract has no schedules."""
    _, model, *_ = kernel.structure.unflatten(range(len(leaves)))
    mapped = tuple(position not in jax.tree.leaves(model) for position in range(len(leaves)))
    if is_traced(mine, leaves) or is_staging():
        return _program(kernel, mapped)(mine, leaves)
    options = np.flatnonzero(mine)
    size = next((size for size in _BLOCKS if size >= options.size), _BLOCKS[-1])
    flat = [np.broadcast_to(x, mine.shape).ravel() if each else x for x, each in zip(leaves, mapped, strict=True)]
    blocks = []
    for start in range(0, max(options.size, 1), size):
        rows = np.resize(options[start : start + size], size)
        block = [np.asarray(x[rows] if each else x) for x, each in zip(flat, mapped, strict=True)]
        blocks.append(_run(kernel, mapped, np.ones(size, bool), block))
    outputs = [np.zeros(mine.shape + x.shape[1:], x.dtype) for x in blocks[0]]
    for output, parts in zip(outputs, zip(*blocks, strict=True), strict=True):
        output[np.asarray(mine)] = np.concatenate(parts)[: options.size]
    return cast(list[Array], outputs)


def _run(kernel: Kernel, mapped: tuple[bool, ...], mine: np.ndarray, block: list[np.ndarray]) -> list[Array]:
    device, shapes = default_device(), tuple((x.shape, x.dtype) for x in block)
    key = (_program.__name__, kernel, shapes, jax.enable_x64.value)
    lower = functools.partial(_program(kernel, mapped).lower, mine, block)
    with jax.disable_jit(False):
        return programs.cached((key, device), lambda: store.compiled(lower, key, device))(mine, block)


@functools.cache
def _program(kernel: Kernel, mapped: tuple[bool, ...]) -> jax.stages.Wrapped:
    def program(mine: Array, leaves: Sequence[Array]) -> list[Array]:
        def harmless(leaf: Array, varies: bool) -> Array:
            """Any other option is replaced by one of these. If there are none, the model may be invalid."""
            if varies:
                leaf = jnp.broadcast_to(leaf, mine.shape).ravel()
                leaf = jnp.where(mine.ravel(), leaf, leaf[jnp.argmax(mine)])
            return jnp.where(mine.any(), leaf, lax.stop_gradient(leaf))

        outputs = jax.vmap(kernel, ([0 if each else None for each in mapped],))(list(map(harmless, leaves, mapped)))
        outputs = [x.reshape(mine.shape + x.shape[1:]) for x in outputs]
        return [jnp.where(jnp.expand_dims(mine, range(mine.ndim, x.ndim)), x, 0) for x in outputs]

    return jax.jit(program)
