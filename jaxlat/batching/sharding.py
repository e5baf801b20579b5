"""Where a batch runs: on the device that holds it, or split over a mesh, whose devices never communicate."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxlat.batching import policy, programs
from jaxlat.numerics import is_traced

Mesh = jax.sharding.Mesh | jax.sharding.AbstractMesh
Result = TypeVar("Result")


def find_mesh(arrays: Sequence[Array]) -> Mesh | None:
    """The mesh that is in force or that an input lives on, unless we are inside it or it changes nothing."""
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.manual_axes:
        return None
    shardings = (jax.typeof(x).sharding if is_traced(x) else x.sharding for x in arrays)
    meshes = [ambient, *(sharding.mesh for sharding in shardings if isinstance(sharding, NamedSharding))]
    return next((mesh for mesh in meshes if not mesh.empty and (mesh.size > 1 or mesh.explicit_axes)), None)


def committed_device(arrays: Sequence[Array]) -> jax.Device | None:
    """The device that the caller has put an input on, which is then where the work belongs."""
    return next((x.devices().pop() for x in arrays if not is_traced(x) and x.committed), None)


def stays_on_device(arrays: Sequence[Array]) -> bool:
    """Whether the inputs are on an accelerator, and so large that a copy to the host would cost more than the work."""
    return any(x.size >= policy.LARGE for x in arrays) and not policy.current().threaded and not is_traced(arrays)


def as_one_program(function: Callable[..., Result], mesh: Mesh | None, axes: tuple[int, ...], leaves: list) -> Result:
    """`function(leaves)`, with each device of any mesh taking a slice of one batch axis.

    Each leaf broadcasts with the batch, apart from its last `axes` axes. The function must be hashable, and
    its outputs must start with the batch's axes.
    """
    key = function, mesh, axes, policy.current(), tuple(map(jax.typeof, leaves))
    return programs.cached(key, lambda: jax.jit(functools.partial(_split, function, mesh, axes)))(leaves)


def _split(function: Callable[..., Result], mesh: Mesh | None, axes: tuple[int, ...], leaves: list) -> Result:
    if mesh is None:
        return function(leaves)
    on_each_device = functools.partial(jax.shard_map, function, mesh=mesh, check_vma=False)
    batches = [leaf.shape[: leaf.ndim - count] for leaf, count in zip(leaves, axes, strict=True)]
    shape = np.broadcast_shapes(*batches)
    if math.prod(shape) <= 1:
        return on_each_device(in_specs=PartitionSpec(), out_specs=PartitionSpec())(leaves)
    axis = next((i for i, size in enumerate(shape) if size % mesh.size == 0), int(np.argmax(shape)))
    padding = -shape[axis] % mesh.size

    def split_at(position: int, over: tuple = mesh.explicit_axes + mesh.auto_axes) -> PartitionSpec:
        return PartitionSpec(*[None] * position, over) if position >= 0 else PartitionSpec()

    def place(x: Array, position: int = -1) -> Array:
        """Explicit axes make placement part of an array's type, which only we may change."""
        if not mesh.explicit_axes:
            return x
        return jax.sharding.reshard(x, NamedSharding(mesh, split_at(position, mesh.explicit_axes)))

    specs, inputs = [], []
    for leaf, batch in zip(leaves, batches, strict=True):
        position = axis - len(shape) + len(batch)
        if position < 0 or batch[position] == 1:
            position = -1
        elif padding:  # copies of the last option, whose results are dropped
            leaf = jnp.pad(place(leaf), [(0, padding * (i == position)) for i in range(leaf.ndim)], mode="edge")
        specs.append(split_at(position))
        inputs.append(place(leaf, position))
    outputs = on_each_device(in_specs=(specs,), out_specs=split_at(axis))(inputs)
    if not padding:
        return outputs
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(place(x), 0, shape[axis], axis=axis), outputs)
