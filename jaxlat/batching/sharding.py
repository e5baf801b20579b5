"""Split a batch over the devices of a mesh. Options do not interact, so the devices never communicate."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxlat.numerics.arrays import is_traced


def find_mesh(leaves: Sequence[Array]) -> Any:
    """The mesh of several devices that is in force or that an input lives on, unless we are already inside it."""
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.manual_axes:
        return None
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    shardings = (jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding for leaf in arrays)
    meshes = [ambient, *(sharding.mesh for sharding in shardings if isinstance(sharding, NamedSharding))]
    return next((mesh for mesh in meshes if not mesh.empty and mesh.size > 1), None)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def over_devices(function: Callable[[list], Any], mesh: Any, axes: tuple[int, ...], leaves: list[Array]) -> Any:
    """`function(leaves)`, with each device taking a slice of one batch axis.

    Each leaf broadcasts with the batch, apart from its last `axes` axes. The function must be hashable, and
    its outputs must start with the batch's axes.
    """
    batches = [leaf.shape[: leaf.ndim - count] for leaf, count in zip(leaves, axes, strict=True)]
    shape = np.broadcast_shapes(*batches)
    if math.prod(shape) <= 1:
        return jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)(
            leaves
        )
    axis = next((i for i, size in enumerate(shape) if size % mesh.size == 0), int(np.argmax(shape)))
    padding = -shape[axis] % mesh.size
    explicit = AxisType.Explicit in mesh.axis_types

    def split_at(position: int) -> PartitionSpec:
        return PartitionSpec(*[None] * position, mesh.axis_names)

    def place(x: Array, spec: PartitionSpec) -> Array:
        """Explicit axes make placement part of an array's type, which only we may change."""
        return jax.sharding.reshard(x, NamedSharding(mesh, spec)) if explicit else x

    specs, inputs = [], []
    for leaf, batch in zip(leaves, batches, strict=True):
        position = axis - (len(shape) - len(batch))
        split = position >= 0 and batch[position] > 1
        if split and padding:  # copies of the last option, whose results are dropped
            leaf = jnp.pad(leaf, [(0, padding * (i == position)) for i in range(leaf.ndim)], mode="edge")
        specs.append(split_at(position) if split else PartitionSpec())
        inputs.append(place(leaf, specs[-1]))
    outputs = jax.shard_map(function, mesh=mesh, in_specs=(specs,), out_specs=split_at(axis), check_vma=False)(inputs)
    if not padding:
        return outputs
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(place(x, PartitionSpec()), 0, shape[axis], axis=axis), outputs)
