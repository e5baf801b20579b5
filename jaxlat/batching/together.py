"""Options that all read their values off one solve of their model.

Only the contracts are mapped, so whatever depends on the model alone is computed once. JAX differentiates the whole as
it stands, and a gradient in any number of the model's parameters takes one reverse pass.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching.eager import call_compiled
from jaxlat.batching.kernel import Applied, Kernel, Leaves
from jaxlat.numerics import as_rows, is_staging, is_traced, namespace, where_in_batch

_BLOCKS = (2_048, 8_192, 32_768)
"""Outside `jit`, batches are padded to one of these sizes or cut to the last, so that few programs serve them all."""


def map_together(kernel: Kernel, mine: Array, leaves: Leaves) -> Leaves:
    """The kernel's outputs where `mine` holds, and zeros elsewhere. The contract has no schedules."""
    mapped = tuple(position not in kernel.model_leaves() for position in range(len(leaves)))
    if is_traced(mine) or is_staging():
        return _staged(kernel, mapped, mine, leaves)
    options, on_host = np.flatnonzero(mine), not is_traced(leaves)
    size = next((size for size in _BLOCKS if size >= options.size), _BLOCKS[-1])
    leaves = [x if is_traced(x) else cast(Array, np.asarray(x)) for x in leaves]
    blocks = []
    for start in range(0, options.size, size):
        rows, filled = np.resize(options[start : start + size], size), np.ones(size, bool)
        block = [as_rows(x, mine.shape)[rows] if each else x for x, each in zip(leaves, mapped, strict=True)]
        if on_host:
            blocks.append(jax.device_get(call_compiled(Applied(_together, (kernel, mapped)), filled, block)))
        else:
            blocks.append(_staged(kernel, mapped, filled, block))
    xp, places = namespace(blocks), np.where(mine, np.cumsum(mine).reshape(mine.shape), 0)
    return [xp.concatenate([xp.zeros_like(parts[0][:1]), *parts])[places] for parts in zip(*blocks, strict=True)]


def _together(kernel: Kernel, mapped: tuple[bool, ...], mine: Array, leaves: Leaves) -> Leaves:
    def harmless(leaf: Array, varies: bool) -> Array:
        """Any other option is replaced by one of these. If there are none, the model may be invalid."""
        if varies:
            leaf = jnp.broadcast_to(leaf, mine.shape).ravel()
            leaf = jnp.where(mine.ravel(), leaf, leaf[jnp.argmax(mine)])
        return jnp.where(mine.any(), leaf, lax.stop_gradient(leaf))

    axes = [0 if each else None for each in mapped]
    outputs = jax.vmap(kernel, (axes,))(list(map(harmless, leaves, mapped)))
    return [where_in_batch(mine, x.reshape(mine.shape + x.shape[1:]), 0) for x in outputs]


_staged = jax.jit(_together, static_argnums=(0, 1))
