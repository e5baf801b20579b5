"""The batch map, and how it composes with differentiation and `vmap`.

Options do not interact, so the Jacobian of a batch is one small block for each option. The derivative rule
computes those blocks with the same chunked map and contracts them with the tangents. Reverse mode therefore
stores a few numbers an option and never a lattice, and the rule applies again at every higher order.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlat.batching import eager, groups, policy, staged
from jaxlat.batching.kernel import Kernel
from jaxlat.batching.policy import Policy
from jaxlat.numerics.arrays import as_rows, is_staging, is_traced, namespace


@dataclasses.dataclass(frozen=True)
class _Job:
    kernels: tuple[Kernel, ...]
    shared: tuple[bool, ...]
    """For each leaf, whether it is one schedule or grid for the whole batch rather than a row an option."""
    policy: Policy
    traced_policy: Policy | None
    group: int = 0
    """If there is one kernel and it takes groups: how many consecutive options make one."""


def map_options(
    kernels: Sequence[Kernel], route: Array, leaves: Sequence[Array], axes: Sequence[int], group: int = 0
) -> list[Array]:
    """Apply `kernels[route]` to each option, and give zeros where `route` is -1.

    `route` has the batch shape. Each leaf broadcasts to it, apart from its last `axes` axes. Concrete input
    gives NumPy arrays.
    """
    shape, size = route.shape, math.prod(route.shape)
    shared = tuple(0 < count == leaf.ndim for leaf, count in zip(leaves, axes, strict=True))
    rows = [
        leaf if whole else as_rows(leaf, shape, count) for leaf, count, whole in zip(leaves, axes, shared, strict=True)
    ]
    outputs = _map(
        _Job(tuple(kernels), shared, policy.current(), policy.when_traced(), group), route.reshape(size), rows
    )
    return [output.reshape(shape + output.shape[1:]) for output in outputs]


def map_groups(
    kernel: Kernel, along: tuple[int, ...], route: Array, leaves: Sequence[Array], axes: Sequence[int]
) -> list[Array]:
    """As `map_options` for one kernel, whose solver shares work `along` these batch axes, counted from the end."""
    rank, last = route.ndim, tuple(range(-len(along), 0))

    def moved(x: Array, own: int, source: tuple[int, ...], target: tuple[int, ...]) -> Array:
        x = x[(None,) * (rank + own - x.ndim)]
        if source == target:
            return x
        return namespace(x).moveaxis(x, [axis - own for axis in source], [axis - own for axis in target])

    leaves = [x if x.ndim == own else moved(x, own, along, last) for x, own in zip(leaves, axes, strict=True)]
    varying = tuple(not own and math.prod(x.shape[-len(along) :]) > 1 for x, own in zip(leaves, axes, strict=True))
    size = math.prod(route.shape[axis] for axis in along)
    kernels = [dataclasses.replace(kernel, varying=varying)]
    outputs = map_options(kernels, moved(route, 0, along, last), leaves, axes, size)
    return [moved(x, x.ndim - rank, last, along) for x in outputs]


def _map(job: _Job, route: Array, leaves: list[Array]) -> list[Array]:
    return (_differentiable if is_traced(route, leaves) else _dispatch)(job, route, leaves)


def _dispatch(job: _Job, route: Array, leaves: list[Array]) -> list[Array]:
    if job.group:
        if not is_traced(route, leaves):  # NumPy compiles nothing for a new shape
            route, leaves = jax.tree.map(np.asarray, (route, leaves))
        rows = functools.partial(_dispatch, dataclasses.replace(job, group=0))
        return groups.by_tiles(rows, job.group, job.kernels[0].varying, job.shared, route, leaves)
    if is_traced(route, leaves) or is_staging():
        return _foldable(job)(route, leaves)
    outputs = eager.run(job.kernels, job.shared, job.policy, np.asarray(route), [np.asarray(x) for x in leaves])
    return cast(list[Array], outputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(job: _Job, route: Array, leaves: list[Array]) -> list[Array]:
    return [jnp.asarray(output) for output in _dispatch(job, route, leaves)]


def _differentiate(job: _Job, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    moving = {i: tangent for i, tangent in enumerate(tangents[1]) if not isinstance(tangent, SymbolicZero)}
    kernels = tuple(kernel.differentiated(tuple(moving)) for kernel in job.kernels)
    results = [jnp.asarray(x) for x in _map(dataclasses.replace(job, kernels=kernels), *primals)]
    count = len(results) // (1 + len(moving))
    values, blocks = results[:count], iter(results[count:])

    def contract(value: Array, block: Array, position: int) -> Array:
        tangent, own = moving[position], block.ndim - value.ndim
        batch = ((), ()) if job.shared[position] else ((0,), (0,))
        summed = (tuple(range(value.ndim, block.ndim)), tuple(range(tangent.ndim - own, tangent.ndim)))
        if not own:
            return block * tangent.reshape(tangent.shape + (1,) * (value.ndim - 1))
        return lax.dot_general(block, tangent, (summed, batch), precision=lax.Precision.HIGHEST)

    return values, [sum((contract(value, next(blocks), i) for i in moving), jnp.zeros_like(value)) for value in values]


_differentiable.defjvp(_differentiate, symbolic_zeros=True)


@functools.lru_cache(maxsize=512)
def _foldable(job: _Job) -> Callable[[Array, list[Array]], list[Array]]:
    """The staged map, with a `vmap` rule that folds the new axis into the batch so that it is chunked too."""
    function = jax.custom_batching.custom_vmap(
        functools.partial(staged.run, job.kernels, job.shared, job.traced_policy)
    )

    @function.def_vmap
    def fold(copies: int, mapped: list, route: Array, leaves: list[Array]) -> tuple[list[Array], list[bool]]:
        size = route.shape[-1]

        def merge(x: Array, is_mapped: bool, whole: bool) -> Array:
            if whole and not is_mapped:
                return x
            x = x if is_mapped else x[None]
            x = x[:, None] if whole else x
            return jnp.broadcast_to(x, (copies, size, *x.shape[2:])).reshape(copies * size, *x.shape[2:])

        shared = tuple(whole and not is_mapped for whole, is_mapped in zip(job.shared, mapped[1], strict=True))
        rows = list(map(merge, leaves, mapped[1], job.shared))
        outputs = _map(dataclasses.replace(job, shared=shared), merge(route, mapped[0], False), rows)
        return [jnp.reshape(x, (copies, size, *x.shape[1:])) for x in outputs], [True] * len(outputs)

    return function
