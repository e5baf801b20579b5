"""Traced batches: the same chunks, looped over inside the caller's program."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.batching.kernel import Kernel, over_chunk
from jaxlat.batching.policy import Policy


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def run(
    kernels: Sequence[Kernel], shared: tuple[bool, ...], policy: Policy, route: Array, leaves: list[Array]
) -> list[Array]:
    """Each option's outputs from the kernel that `route` names, or zeros where it names none.

    Each kernel loops over its own options only, so a route that few options take costs the rest nothing.
    """
    size = route.size
    # Inside `shard_map` a loop's carry must vary over the devices from the start, as its result will.
    zero = sum(jnp.zeros_like(x, shape=(), dtype=leaves[0].dtype) for x in (route, *leaves))
    leaves = [leaf + zero for leaf in leaves]
    one = [
        jax.ShapeDtypeStruct(x.shape if whole else x.shape[1:], x.dtype)
        for x, whole in zip(leaves, shared, strict=True)
    ]

    def take(rows: Array) -> list[Array]:
        return [x if whole else x.at[rows].get(mode="clip") for x, whole in zip(leaves, shared, strict=True)]

    if size == 0:
        return [jnp.zeros((0, *x.shape), x.dtype) for x in jax.eval_shape(kernels[0], one)]
    outputs: list[Array] = []
    for number, kernel in enumerate(kernels):
        function = over_chunk(kernel, shared)
        passes = -(-size // policy.chunk(kernel.working_size(one)))
        chunk = -(-size // passes)
        mine = route == number
        # This kernel's options first; the slots after them point past the end, so their results are dropped.
        queue = jnp.nonzero(mine, size=passes * chunk, fill_value=size)[0].reshape(passes, chunk)
        if not outputs:
            outputs = [
                jnp.zeros((size, *x.shape[1:]), x.dtype) + zero for x in jax.eval_shape(function, take(queue[0]))
            ]

        def work(i: Array, outputs: list[Array], function: Callable = function, queue: Array = queue) -> list[Array]:
            rows = queue[i]
            results = function(take(jnp.where(rows < size, rows, rows[0])))
            return [output.at[rows].set(result, mode="drop") for output, result in zip(outputs, results, strict=True)]

        outputs = lax.fori_loop(0, -(-mine.sum() // chunk), work, outputs)
    return outputs
