"""A function of one option, in the hashable form that compilation caches need."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxlat.batching import groups
from jaxlat.batching.policy import Policy
from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.numerics import fusion

Point = TypeVar("Point")
Value = TypeVar("Value")
_OfLeaves = Callable[[Sequence[Array]], list[Array]]


class Method(Protocol):
    """What batching needs to know of a solver."""

    @property
    def forward_limit(self) -> float: ...

    def working_size(self, contract: Contract, model: Model) -> int: ...

    def sort_key(self, contract: Contract, model: Model) -> Array | None: ...

    def differentiable(self, contract: Contract, model: Model) -> "Method": ...

    def for_curvature(self, contract: Contract) -> "Method": ...

    def for_reverse_mode(self) -> "Method": ...

    def in_group(self) -> "Method": ...


def jacobian(
    function: Callable[[Point], Value],
    point: Point,
    forward_limit: float,
    of: Callable[[Value], object] = lambda value: value,
) -> tuple[Value, Point]:
    """The function's value, and the Jacobian of the part that `of` selects.

    Reverse mode is used if there are more than `forward_limit` inputs.
    """

    def selected(x: Point) -> tuple[object, Value]:
        value = function(x)
        return of(value), value

    inputs = sum(leaf.size for leaf in jax.tree.leaves(point))
    slopes, value = (jax.jacrev if inputs > forward_limit else jax.jacfwd)(selected, has_aux=True)(point)
    return value, slopes


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`function(solver, contract, model, *extras)` as a function from one option's leaves to a list of arrays."""

    function: Callable[..., Sequence[Array]]
    solver: Method
    structure: PyTreeDef
    """The pytree structure of (contract, model, *extras)."""
    derivatives: tuple[tuple[int, ...], ...] = ()
    """For each order of differentiation, the positions of the leaves that it is taken in."""
    gives_greeks: bool = False
    """Whether the function itself differentiates in the parameters, which adds an order."""
    varying: tuple[bool, ...] = ()
    """If it takes a tile of a group: which leaves have an entry for each member."""
    reach: int = 0
    """See `fusion`."""

    def under(self, policy: Policy) -> "Kernel":
        """Tangents take registers too, so a kernel that has them reaches half as far."""
        reach = policy.reach // 2 if self.derivatives or self.gives_greeks else policy.reach
        return dataclasses.replace(self, reach=reach) if reach else self

    def differentiated(self, positions: tuple[int, ...]) -> "Kernel":
        """The kernel that returns these outputs, then each one's Jacobian in each of the leaves."""
        return dataclasses.replace(self, derivatives=(*self.derivatives, positions))

    def working_size(self, leaves: Sequence[jax.ShapeDtypeStruct]) -> int:
        contract, model, *_ = self.structure.unflatten([np.zeros(leaf.shape, leaf.dtype) for leaf in leaves])
        copies = 4 if self.derivatives or self.gives_greeks else 1  # a value and about three tangents
        members = max((leaf.size for leaf, each in zip(leaves, self.varying, strict=False) if each), default=0)
        return copies * max(self.solver.working_size(contract, model), 2 * members)

    def sort_key(self, leaves: Sequence[np.ndarray]) -> Array | None:
        """A tile goes by its first member."""
        firsts = [leaf[:, 0] if varies else leaf for leaf, varies in itertools.zip_longest(leaves, self.varying)]
        contract, model, *_ = self.structure.unflatten(firsts)
        with np.errstate(all="ignore"):  # the batch holds other routes' options too
            return self.solver.sort_key(contract, model)

    def __call__(self, leaves: Sequence[Array]) -> list[Array]:
        with fusion.reaching(self.reach):
            return self._of_tile(leaves)

    def _of_tile(self, leaves: Sequence[Array]) -> list[Array]:
        if not self.varying:
            return self._of_one(self.solver, 0, leaves)
        # Tangents are shared as values are. Each member would need a reverse pass of its own.
        member = functools.partial(self._of_one, self.solver.in_group(), groups.TILE)
        return jax.vmap(member, ([0 if each else None for each in self.varying],), axis_name=groups.AXIS)(list(leaves))

    def _of_one(self, solver: Method, least_limit: int, leaves: Sequence[Array]) -> list[Array]:
        contract, model, *_ = self.structure.unflatten(leaves)
        solver = solver.differentiable(contract, model) if self.derivatives else solver
        if self._order_in_parameters() > 1:
            solver = solver.for_curvature(contract)
        limit = max(solver.forward_limit, least_limit)
        if self.derivatives and sum(leaves[i].size for i in self.derivatives[0]) > limit:
            solver = solver.for_reverse_mode()

        def plain(leaves: Sequence[Array]) -> list[Array]:
            return list(self.function(solver, *self.structure.unflatten(leaves)))

        function: _OfLeaves = plain
        for order, positions in enumerate(self.derivatives):
            function = functools.partial(_with_jacobians, function, positions, float("inf") if order else limit)
        return function(leaves)

    def _order_in_parameters(self) -> int:
        """How many times the price is differentiated in something other than the spot."""
        _, model, *_ = self.structure.unflatten(range(self.structure.num_leaves))
        spot = {getattr(model, "spot", None)}
        return self.gives_greeks + sum(bool(set(positions) - spot) for positions in self.derivatives)


def _with_jacobians(
    function: _OfLeaves, positions: tuple[int, ...], limit: float, leaves: Sequence[Array]
) -> list[Array]:
    def of_chosen(chosen: list[Array]) -> list[Array]:
        replaced = dict(zip(positions, chosen, strict=True))
        return function([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    values, slopes = jacobian(of_chosen, [leaves[i] for i in positions], limit)
    # An option that failed must add nothing to the gradient in a parameter that it shares with others.
    return values + [
        jnp.where(jnp.isfinite(value).all(), slope, 0)
        for value, row in zip(values, slopes, strict=True)
        for slope in row
    ]


@functools.cache
def over_chunk(kernel: Kernel, shared: tuple[bool, ...]) -> _OfLeaves:
    """The kernel over a leading axis of every leaf that is not `shared`."""
    return jax.jit(jax.vmap(kernel, in_axes=([None if each else 0 for each in shared],)))
