"""Concrete batches: a compiled program that serves any batch size, called from a thread on each core.

Each array that crosses to a device costs more than a cheap option does. So the leaves go as one table, with a column
for each option, and the outputs come back as another.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxlat.batching import programs, store, threads
from jaxlat.batching.kernel import Kernel, Leaves, over_chunk
from jaxlat.batching.policy import Policy, when_traced

Shape = tuple[int, ...]
Result = TypeVar("Result")
_CACHE_LINE = 64


class Inputs(NamedTuple):
    """What one option's leaves look like."""

    shapes: tuple[Shape, ...]
    shared: tuple[bool, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, leaves: Sequence[Array | NDArray], shared: tuple[bool, ...]) -> Self:
        shapes = tuple(leaf.shape[not whole :] for leaf, whole in zip(leaves, shared, strict=True))
        return cls(shapes, shared, leaves[0].dtype)

    @property
    def structs(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes]

    def own(self, leaves: Sequence[Result]) -> list[Result]:
        return [leaf for leaf, whole in zip(leaves, self.shared, strict=True) if not whole]

    def common(self, leaves: Sequence[Result]) -> list[Result]:
        return list(itertools.compress(leaves, self.shared))


class Program(NamedTuple):
    """It takes a table of `capacity` options, and is told at run time how many chunks of them to work on."""

    compiled: Callable
    """It gives a dict of one entry: the table of results, under the shapes of one option's outputs."""
    outputs: Sequence[Shape]


def start(
    kernels: Sequence[Kernel], shared: tuple[bool, ...], policy: Policy, route: NDArray, leaves: list[NDArray]
) -> Callable[[], list[NDArray]]:
    """A function that gives each option's outputs from the kernel that `route` names, or zeros where it names none.

    The kernels that some option needs, and only they, are by then being compiled side by side.
    """
    inputs, x64, workers = Inputs.of(leaves, shared), jax.enable_x64.value, policy.workers()
    own, common, height = inputs.own(leaves), inputs.common(leaves), _height(inputs.own(inputs.shapes))

    def call(program: Program, chunk: int, options: NDArray) -> None:
        count, chunks = options.size, math.ceil(options.size / chunk)
        rows = _as_slice(options)
        table = _aligned(height, policy.capacity(chunk, height), inputs.dtype)
        np.concatenate([leaf[rows].reshape(count, -1).T for leaf in own], out=table[:, :count])
        table[:, count : chunks * chunk] = table[:, count - 1 : count]  # the last chunk is filled with a valid option
        with _plain_settings(x64):
            results[:, rows] = np.asarray(*program.compiled(np.int32(chunks), table, common).values())[:, :count]

    calls = []
    for number, kernel in reversed(list(enumerate(kernels))):  # the last is the largest, and compiles meanwhile
        if (options := np.flatnonzero(route == number)).size:
            chunk = policy.concrete_chunk(_working_size(kernel, inputs, policy), options.size)
            if options.size > chunk and (order := kernel.sort_key(leaves)) is not None:
                options = _dealt(options[np.argsort(order[options], kind="stable")], chunk, workers)
            key = kernel.under(policy), inputs, chunk, policy.capacity(chunk, height)
            program = programs.cached(key, functools.partial(_compile, *key))
            calls += [functools.partial(call, program, chunk, part) for part in _parts(options, *key[2:], workers)]

    outputs = program.outputs if calls else [x.shape for x in jax.eval_shape(kernels[0], inputs.structs)]
    results = np.zeros((_height(outputs), route.size), inputs.dtype)

    def finish() -> list[NDArray]:
        threads.run_all(calls, workers)
        return _unpacked(results, outputs)

    return finish


def call_compiled(function: Callable[..., Result], *arrays: NDArray | Sequence[Array]) -> Result:
    """`function(*arrays)` as one program, which is kept as a kernel's is. The function must be hashable."""
    key = function, tuple([(x.shape, x.dtype) for x in jax.tree.leaves(arrays)]), when_traced()
    with _plain_settings(jax.enable_x64.value):
        return programs.cached(key, lambda: store.compiled(function, arrays, key)[0])(*arrays)


@contextlib.contextmanager
def _plain_settings(x64: bool) -> Iterator[None]:
    """A worker thread inherits no settings, a compiled program refuses `disable_jit`, and a NaN may be an answer."""
    with jax.enable_x64(x64), jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _aligned(rows: int, columns: int, dtype: np.dtype) -> NDArray:
    """An unfilled table that starts on a cache line, which lets XLA read it on a CPU without a copy."""
    size = rows * columns * dtype.itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(rows, columns)


def _dealt(options: NDArray, chunk: int, hands: int) -> NDArray:
    """Sorted options with their whole chunks dealt out in turn, so that no worker gets all the costly ones."""
    whole = options.size // chunk
    turns = np.argsort(np.arange(whole) % hands, kind="stable")
    return np.concatenate([options[: whole * chunk].reshape(whole, chunk)[turns].ravel(), options[whole * chunk :]])


def _parts(options: NDArray, chunk: int, capacity: int, workers: int) -> Iterator[NDArray]:
    """Whole chunks, in about equal parts for each worker, so that the cores finish together."""
    count = workers * math.ceil(options.size / (capacity * workers))
    size = chunk * math.ceil(options.size / (chunk * count))
    return (options[start : start + size] for start in range(0, options.size, size))


def _as_slice(options: NDArray) -> NDArray | slice:
    """Where the options are consecutive, since a slice copies nothing."""
    return slice(options[0], options[-1] + 1) if (options[1:] - options[:-1] == 1).all() else options


def _height(shapes: Sequence[Shape]) -> int:
    return sum(map(math.prod, shapes))


def _unpacked(table: NDArray | Array, shapes: Sequence[Shape]) -> list:
    """An array for each shape, with the options along its first axis."""
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [table[slice(*rows)].T.reshape(table.shape[1], *shape) for rows, shape in zip(ends, shapes, strict=True)]


@functools.lru_cache(maxsize=1024)
def _working_size(kernel: Kernel, inputs: Inputs, policy: Policy) -> int:
    return kernel.working_size(inputs.structs, policy)


def _compile(*recipe: *tuple[Kernel, Inputs, int, int]) -> Program:
    with jax.disable_jit(False):
        compiled, results = store.compiled(*program_for(*recipe), recipe)
    return Program(compiled, *cast(dict, results))


def program_for(kernel: Kernel, inputs: Inputs, chunk: int, capacity: int) -> tuple[Callable, tuple]:
    """The function that a `Program` compiles, and the shapes of its arguments."""

    own_shapes = inputs.own(inputs.shapes)

    def of_chunk(table: Array, common: Leaves) -> Leaves:
        own, rest = iter(_unpacked(table, own_shapes)), iter(common)
        return over_chunk(kernel, inputs.shared)([next(rest if whole else own) for whole in inputs.shared])

    def program(chunks: Array, table: Array, common: Leaves) -> dict[tuple[Shape, ...], Array]:
        def work(i: Array | int, results: Array) -> Array:
            outputs = of_chunk(lax.dynamic_slice_in_dim(table, i * chunk, chunk, axis=1), common)
            packed = jnp.concatenate([x.reshape(chunk, -1).T.astype(table.dtype) for x in outputs])
            return lax.dynamic_update_slice_in_dim(results, packed, i * chunk, axis=1)

        shapes = tuple(x.shape[1:] for x in jax.eval_shape(of_chunk, table[:, :chunk], common))
        blank = jnp.zeros((_height(shapes), capacity), table.dtype)
        return {shapes: work(0, blank) if capacity == chunk else lax.fori_loop(0, chunks, work, blank)}

    table = jax.ShapeDtypeStruct((_height(own_shapes), capacity), inputs.dtype)
    return program, (jax.ShapeDtypeStruct((), np.int32), table, inputs.common(inputs.structs))
