"""Concrete batches: a compiled program that serves any batch size, called from a thread on each core."""

import functools
import gc
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlat.batching import store
from jaxlat.batching.kernel import Kernel, over_chunk
from jaxlat.batching.policy import FEW, Policy, default_device


def run(
    kernels: Sequence[Kernel],
    shared: tuple[bool, ...],
    policy: Policy,
    route: np.ndarray,
    leaves: list[np.ndarray],
) -> list[np.ndarray]:
    """Each option's outputs from the kernel that `route` names, or zeros where it names none.

    Only the kernels that some option needs are compiled.
    """
    one = tuple(
        jax.ShapeDtypeStruct(leaf.shape if whole else leaf.shape[1:], leaf.dtype)
        for leaf, whole in zip(leaves, shared, strict=True)
    )
    x64, device, workers = jax.config.jax_enable_x64, default_device(), policy.workers()  # type: ignore[attr-defined]

    calls = []
    for number, kernel in enumerate(kernels):
        options = np.flatnonzero(route == number)
        if options.size:
            chunk = policy.chunk(kernel.working_size(one))
            if policy.chunks_per_call == 1:  # a chunk too large to pad to: use a few smaller sizes as well
                chunk = min(chunk, 8 ** max(3, math.ceil(math.log(options.size, 8))))
            elif route.size <= FEW and chunk > 64:
                chunk = FEW
            if options.size > chunk and (key := kernel.sort_key(leaves)) is not None:
                options = options[np.argsort(key[options], kind="stable")]
            capacity = chunk * policy.chunks_per_call
            program = _compile(kernel, shared, one, chunk, capacity, x64, device)
            shares = workers * math.ceil(options.size / (capacity * workers))  # so that the cores finish together
            size = chunk * math.ceil(options.size / (chunk * shares))
            calls += [(program, chunk, capacity, options[i : i + size]) for i in range(0, options.size, size)]

    shapes = (
        [x.shape[1:] for x in calls[0][0].out_info] if calls else [x.shape for x in jax.eval_shape(kernels[0], one)]
    )
    outputs = [np.zeros((route.size, *shape), leaves[0].dtype) for shape in shapes]

    def call(program: Any, chunk: int, capacity: int, options: np.ndarray) -> None:
        count, chunks = options.size, math.ceil(options.size / chunk)
        rows = slice(options[0], options[-1] + 1) if (np.diff(options) == 1).all() else options
        block = [
            leaf if whole else _padded(leaf[rows], chunks * chunk, capacity)
            for leaf, whole in zip(leaves, shared, strict=True)
        ]
        # A worker thread does not inherit the caller's precision, and a compiled program refuses `disable_jit`.
        with jax.enable_x64(x64), jax.disable_jit(False):
            results = program(np.int32(chunks), block)
        for output, result in zip(outputs, results, strict=True):
            output[rows] = np.asarray(result)[:count]

    if workers == 1 or len(calls) == 1:
        for each in calls:
            call(*each)
    else:
        list(_pool(workers, os.getpid()).map(lambda each: call(*each), calls))
    return outputs


def _padded(rows: np.ndarray, used: int, capacity: int) -> np.ndarray:
    """The rows in a buffer of fixed size, the last chunk filled out with copies of a valid option."""
    buffer = np.empty((capacity, *rows.shape[1:]), rows.dtype)
    buffer[: len(rows)] = rows
    buffer[len(rows) : used] = rows[-1]
    buffer[used:] = 0
    return buffer


@functools.lru_cache(maxsize=512)
def _compile(
    kernel: Kernel,
    shared: tuple[bool, ...],
    one: tuple,
    chunk: int,
    capacity: int,
    x64: bool,
    device: jax.Device,
) -> Any:
    """A program over `capacity` options that is told at run time how many chunks of them to work on."""
    make_room()
    function = over_chunk(kernel, shared)

    def program(chunks: jax.Array, block: list[jax.Array]) -> list[jax.Array]:
        if capacity == chunk:
            return function(block)

        def piece(start: Any) -> list[jax.Array]:
            return [
                x if whole else lax.dynamic_slice_in_dim(x, start, chunk)
                for x, whole in zip(block, shared, strict=True)
            ]

        def work(i: jax.Array, outputs: list[jax.Array]) -> list[jax.Array]:
            results = function(piece(i * chunk))
            return [lax.dynamic_update_slice_in_dim(*pair, i * chunk, 0) for pair in zip(outputs, results, strict=True)]

        blank = [jnp.zeros((capacity, *x.shape[1:]), x.dtype) for x in jax.eval_shape(function, piece(0))]
        return lax.fori_loop(0, chunks, work, blank)

    block = [x if whole else x.update(shape=(capacity, *x.shape)) for x, whole in zip(one, shared, strict=True)]
    with jax.disable_jit(False):
        lower = functools.partial(jax.jit(program).lower, jax.ShapeDtypeStruct((), np.int32), block)
        return store.compiled(lower, (kernel, shared, one, chunk, capacity, x64), device)


def make_room(share: float = 0.7) -> None:
    """Forget all compiled programs if the process holds more than `share` of the memory mappings that it may.

    On a CPU each program takes hundreds of them, and the compiler crashes when they run out. Only Linux has the limit.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        held = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if held > share * limit:
        _compile.cache_clear()
        jax.clear_caches()
        gc.collect()


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    del process  # keys the cache, because threads do not survive a fork
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxlat")
