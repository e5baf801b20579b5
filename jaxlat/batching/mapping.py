"""The batch map, and how it composes with differentiation and `vmap`.

Options do not interact, so the Jacobian of a batch is one small block for each option. The derivative rule
computes those blocks with the same chunked map and contracts them with the tangents. Reverse mode therefore
stores a few numbers an option and never a lattice, and the rule applies again at every higher order.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlat.batching import eager, policy, staged
from jaxlat.batching.groups import WHOLE_MODEL, Tiles
from jaxlat.batching.kernel import Applied, Execution, Kernel, Leaves, sharing_of
from jaxlat.batching.policy import Policy
from jaxlat.batching.tangents import Slopes
from jaxlat.batching.together import map_together
from jaxlat.fields import Number
from jaxlat.numerics import as_rows, is_staging, is_traced, may_hold, namespace, total
from jaxlat.record import Entry

State = TypeVar("State")
_Started = Callable[[], Leaves]
"""Work whose programs are being compiled. Calling it gives its outputs."""
_SPECS = functools.cache(lambda axes: Number(axes=axes))


class _Job(NamedTuple):
    kernels: tuple[Kernel, ...]
    axes: tuple[int, ...]
    names: tuple[str, ...]
    policy: Policy
    traced_policy: Policy | None


def map_options(
    kernels: Sequence[Kernel], route: Array, leaves: Leaves, axes: Sequence[int], names: Sequence[str] = ()
) -> Leaves:
    """Apply `kernels[route]` to each option, and give zeros where `route` is -1.

    `route` has the batch shape. Each leaf broadcasts to it, apart from its last `axes` axes. Given the leaves' `names`,
    options share what work they can. Concrete input gives NumPy arrays.
    """
    whole = [n for n, kernel in enumerate(kernels) if names and route.size and kernel.solves_the_model(leaves, axes)]
    parts = [map_together(kernels[n], route == n, leaves) for n in whole if may_hold(route == n)]
    if len(whole) < len(kernels) or not parts:
        rest, route = _without(whole if parts else [], kernels, route)
        job = _Job(rest, tuple(axes), tuple(names), policy.current(), policy.when_traced())
        parts.append(_map(job, route, list(leaves)))
    return _total(parts)


def map_update(rule: Callable[..., State], active: Array, news: tuple, state: State, axes: Sequence[int]) -> State:
    """`rule(news, state)`, which moves a named tuple on, for each `active` option. The others get zeros.

    `axes` is as in `map_options` for the first leaves of the `news`, and 0 for any further ones.
    """
    leaves, structure = jax.tree.flatten((news, state))
    kernel = Kernel(Applied(_update, (rule, tuple(leaf.dtype for leaf in leaves))), Execution(), structure)
    numbers = [leaf.astype(leaves[0].dtype) if leaf.dtype.kind == "i" else leaf for leaf in leaves]
    outputs = map_options([kernel], active.astype(np.int32) - 1, numbers, (*axes, *[0] * (len(leaves) - len(axes))))
    return jax.tree.map(lambda new, old: new.astype(old.dtype), type(state)(*outputs), state)


def _update(rule: Callable, dtypes: tuple, _: Execution, *arguments: object) -> Leaves:
    """Leaves travel in one table of floats, and here get their own types back."""
    leaves, structure = jax.tree.flatten(arguments)
    return [x.astype(dtypes[0]) for x in rule(*jax.tree.unflatten(structure, map(jnp.astype, leaves, dtypes)))]


def _map(job: _Job, route: Array, leaves: Leaves) -> Leaves:
    return (_differentiable if is_traced(route, leaves) else _in_parts)(job, route, leaves)


def _in_parts(job: _Job, route: Array, leaves: Leaves) -> Leaves:
    """Each kernel whose options share work maps its tiles, and the rest map as one. Each gives the others zeros."""
    # NumPy compiles nothing for a new shape.
    route, *leaves = [x if isinstance(x, jax.core.Tracer) else np.asarray(x) for x in (route, *leaves)]  # type: ignore[assignment]
    entries = list(map(Entry, job.names, leaves, map(_SPECS, job.axes)))
    tiled, parts = [], []
    for number, kernel in enumerate(job.kernels if entries and route.size > 1 else ()):
        sharing = sharing_of(kernel.solver)
        if sharing and sharing is not WHOLE_MODEL and (tiles := sharing.tiles(entries, route == number)):
            member = dataclasses.replace(kernel, solver=sharing.method or kernel.solver, varying=tiles.varying)
            tiled.append(number)
            parts.append(_start_tiles(job, member, tiles, entries))
    kernels, route = _without(tiled, job.kernels, route)
    if kernels:
        parts.append(_start(job._replace(kernels=kernels), route, leaves))
    return _total([finish() for finish in parts])


def _start_tiles(job: _Job, kernel: Kernel, tiles: Tiles, entries: list[Entry]) -> _Started:
    axes = tuple(map(operator.add, job.axes, tiles.varying))  # to the map, a tile is one option with more axes
    leaves = list(map(tiles.gather, entries, tiles.varying))
    finish = _start(job._replace(kernels=(kernel,), axes=axes), tiles.used.astype(np.int32) - 1, leaves)
    return lambda: list(map(tiles.scatter, finish()))


def _start(job: _Job, route: Array, leaves: Leaves) -> _Started:
    shape, route = route.shape, route.ravel()
    shared = tuple(0 < own == leaf.ndim for leaf, own in zip(leaves, job.axes, strict=True))
    rows = [x if whole else as_rows(x, shape, own) for x, own, whole in zip(leaves, job.axes, shared, strict=True)]
    if is_traced(route, rows) or is_staging():
        finish = functools.partial(_foldable(job, shared), route, rows)
    else:
        finish = eager.start(job.kernels, shared, job.policy, route, rows)  # type: ignore[arg-type, assignment]
    return lambda: [output.reshape(shape + output.shape[1:]) for output in finish()]


def _without(numbers: list[int], kernels: Sequence[Kernel], route: Array) -> tuple[tuple[Kernel, ...], Array]:
    """The other kernels, and the route among them."""
    for number in reversed(numbers):
        route = namespace(route).where(route == number, np.int32(-1), route - (route > number).astype(np.int32))
    return tuple(kernel for number, kernel in enumerate(kernels) if number not in numbers), route


def _total(parts: list[Leaves]) -> Leaves:
    return list(map(total, zip(*parts, strict=True)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(job: _Job, route: Array, leaves: Leaves) -> Leaves:
    return policy.to_device(_in_parts(job, route, leaves))


def _differentiate(job: _Job, primals: tuple, tangents: tuple) -> tuple[Leaves, Leaves]:
    moving = {i: tangent for i, tangent in enumerate(tangents[1]) if not isinstance(tangent, SymbolicZero)}
    kernels = tuple(kernel.differentiated(tuple(moving)) for kernel in job.kernels)
    results = _map(job._replace(kernels=kernels), *primals)
    count = len(results) // (1 + len(moving))
    values, blocks = results[:count], iter(results[count:])
    shapes, rank = [tangent.shape for tangent in moving.values()], primals[0].ndim
    changes = [Slopes(value, [next(blocks) for _ in moving], shapes, rank).times(*moving.values()) for value in values]
    return policy.to_device((values, changes))


_differentiable.defjvp(_differentiate, symbolic_zeros=True)


@functools.lru_cache(maxsize=512)
def _foldable(job: _Job, shared: tuple[bool, ...]) -> Callable[[Array, Leaves], Leaves]:
    """The staged map, with a `vmap` rule that folds the new axis into the batch so that it is chunked too."""
    function = jax.custom_batching.custom_vmap(functools.partial(staged.run, job.kernels, shared, job.traced_policy))

    @function.def_vmap
    def fold(copies: int, mapped: list, route: Array, leaves: Leaves) -> tuple[Leaves, list[bool]]:
        route = jnp.broadcast_to(route, (copies, route.shape[-1]))
        leaves = [
            x[:, None] if is_mapped and whole else x
            for x, is_mapped, whole in zip(leaves, mapped[1], shared, strict=True)
        ]
        outputs = _map(job._replace(names=()), route, leaves)
        return policy.to_device(outputs), [True] * len(outputs)

    return function
