"""Traced batches: the same chunks, looped over inside the caller's program."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import notice, programs, store
from jaxlat.batching.eager import Inputs
from jaxlat.batching.kernel import Kernel, Leaves, over_chunk
from jaxlat.batching.policy import ACCELERATOR, CPU, Policy

_FEW_PASSES = 16
"""Options that would take more passes of a short chunk than this get one pass of the longer one."""


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def run(
    kernels: Sequence[Kernel], shared: tuple[bool, ...], policy: Policy | None, route: Array, leaves: Leaves
) -> Leaves:
    """Each option's outputs from the kernel that `route` names, or zeros where it names none.

    Each kernel loops over its own options only, so a route that few options take costs the rest nothing. Without a
    `policy`, the platform that the program is compiled for chooses it.
    """
    programs.make_room()
    function = functools.partial(_run, kernels, shared, policy)
    with notice.waiting():
        # Whoever insists on the accelerator's policy wants to look into the program, which a stored trace hides.
        is_open = policy == ACCELERATOR
        outputs = function(route, leaves) if is_open else store.traced(function, (route, leaves), function.args)
    notice.expect_compilation()
    return outputs


def _run(
    kernels: Sequence[Kernel], shared: tuple[bool, ...], policy: Policy | None, route: Array, leaves: Leaves
) -> Leaves:
    if policy is None:
        on_cpu, elsewhere = (functools.partial(_run, kernels, shared, each) for each in (CPU, ACCELERATOR))
        return lax.platform_dependent(route, leaves, cpu=on_cpu, default=elsewhere)
    kernels = [kernel.under(policy) for kernel in kernels]
    # Inside `shard_map` a loop's carry must vary over the devices from the start, as its result will.
    zero = sum(jnp.zeros_like(x, shape=(), dtype=leaves[0].dtype) for x in (route, *leaves))
    leaves, one = [leaf + zero for leaf in leaves], Inputs.of(leaves, shared).structs
    if route.size == 0:
        return [jnp.zeros((0, *x.shape), x.dtype) for x in jax.eval_shape(kernels[0], one)]

    def of_rows(kernel: Kernel, rows: Array) -> Leaves:
        pairs = zip(leaves, shared, strict=True)
        return over_chunk(kernel, shared)([x if whole else x.at[rows].get(mode="clip") for x, whole in pairs])

    def work(kernel: Kernel, chunk: int, start: Array, end: Array, i: Array, outputs: Leaves) -> Leaves:
        """Write the outputs of one chunk of the options from `start` to `end` of the queue."""
        first = start + i * chunk
        rows, real = lax.dynamic_slice_in_dim(queue, first, chunk), first + jnp.arange(chunk, dtype=np.int32) < end
        results = of_rows(kernel, jnp.where(real, rows, rows[0]))
        rows = jnp.where(real, rows, route.size)  # past the end, so that the padding's results are dropped
        return [output.at[rows].set(result, mode="drop") for output, result in zip(outputs, results, strict=True)]

    chunks = [policy.traced_chunks(kernel.working_size(one, policy), route.size, len(kernels)) for kernel in kernels]
    first = jax.eval_shape(functools.partial(of_rows, kernels[0]), jnp.zeros_like(route, shape=chunks[0][0]))
    outputs = [jnp.zeros((route.size, *x.shape[1:]), x.dtype) + zero for x in first]
    queue, ends = _queue(route, len(kernels), spare=max(map(max, chunks)))
    for kernel, sizes, start, end in zip(kernels, chunks, [0 * ends[0], *ends], ends, strict=False):
        for chunk, shorter in itertools.pairwise([*sizes, 0]):
            passes = jnp.maximum(-((start + _FEW_PASSES * shorter - end) // chunk), 0)
            outputs = lax.fori_loop(np.int32(0), passes, functools.partial(work, kernel, chunk, start, end), outputs)
            start += passes * chunk
    return outputs


def _queue(route: Array, routes: int, spare: int) -> tuple[Array, Leaves]:
    """The options in order of route, with `spare` places after them, and where each route's options end."""
    options = jnp.arange(route.size, dtype=np.int32)
    takes = route[None] == np.arange(routes, dtype=np.int32)[:, None]
    ahead = jnp.cumsum(takes.ravel(), dtype=np.int32).reshape(takes.shape)
    rank = sum(jnp.where(route == i, row, 0) for i, row in enumerate(ahead))
    places = jnp.where(route < 0, route.size + spare, rank - 1)
    queue = jnp.zeros_like(options, shape=route.size + spare).at[places].set(options, mode="drop")
    return queue, list(ahead[:, -1])
