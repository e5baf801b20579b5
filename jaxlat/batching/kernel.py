"""A function of one option, in the hashable form that compilation caches need."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, subjaxprs
from jax.tree_util import PyTreeDef

from jaxlat.batching import groups
from jaxlat.batching.policy import Policy
from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.numerics import fusion, jacobian

C = TypeVar("C", bound=Contract, contravariant=True)
M = TypeVar("M", bound=Model, contravariant=True)
Result = TypeVar("Result")
Leaves = list[Array]
"""Those of one option or of a batch, or the outputs that they lead to."""
_OfLeaves = Callable[[Leaves], Leaves]


@dataclasses.dataclass(frozen=True)
class Applied(Generic[Result]):
    """A function with its first arguments. Unlike a `partial`, it equals any other of the same parts."""

    function: Callable[..., Result]
    first: tuple

    def __call__(self, *rest: object) -> Result:
        return self.function(*self.first, *rest)


@dataclasses.dataclass(frozen=True)
class Execution(Generic[C, M]):
    """The part of a solver that says how best to run it over a batch."""

    forward_limit: ClassVar[float] = math.inf
    """Up to this many inputs are differentiated in forward mode. A solver whose reverse mode needs little
    memory sets it lower."""

    def working_size(self, contract: C, model: M) -> int:
        """How many numbers one option's inner loop works on. Only the fields' shapes and dtype are real."""
        return 8

    def sort_key(self, contract: C, model: M) -> Array | None:
        """For a concrete batch along one axis: an order in which neighbours take like work, if that matters."""
        return None

    def sharing(self) -> groups.Sharing | None:
        """The work that options can share."""
        return None

    def for_order(self, contract: C, model: M, order: int) -> "Execution":
        """The form to differentiate: any number of times in the spot, and `order` times in other inputs."""
        return self

    def for_reverse_mode(self) -> Self:
        """The same solver, with loops that reverse-mode differentiation can follow."""
        return self


@functools.lru_cache(maxsize=1024)
def sharing_of(solver: Execution) -> groups.Sharing | None:
    return solver.sharing()


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`function(solver, contract, model, *extras)` as a function from one option's leaves to a list of arrays."""

    function: Callable[..., Sequence[Array]]
    solver: Execution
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

    def working_size(self, leaves: Sequence[jax.ShapeDtypeStruct], policy: Policy) -> int:
        """How many of a chunk's values one option takes."""
        contract, model, *_ = self.structure.unflatten([np.zeros(leaf.shape, leaf.dtype) for leaf in leaves])
        copies = 4 if self.derivatives or self.gives_greeks else 1  # a value and about three tangents
        members = max((leaf.size for leaf, each in zip(leaves, self.varying, strict=False) if each), default=0)
        size = copies * max(self.solver.working_size(contract, model), 2 * members)
        if not (self.derivatives and policy.chunk_bytes):
            return size
        # Reverse mode keeps far more than it works on at once, and only its program shows how much.
        kept = _bytes_kept(jax.make_jaxpr(self.under(policy))(leaves).jaxpr)
        return max(size, kept * policy.chunk_values // policy.chunk_bytes)

    def sort_key(self, leaves: Sequence[np.ndarray]) -> Array | None:
        """A tile goes by its first member."""
        firsts = [leaf[:, 0] if varies else leaf for leaf, varies in itertools.zip_longest(leaves, self.varying)]
        contract, model, *_ = self.structure.unflatten(firsts)
        with np.errstate(all="ignore"):  # the batch holds other routes' options too
            return self.solver.sort_key(contract, model)

    def solves_the_model(self, leaves: Leaves, axes: Sequence[int]) -> bool:
        """Whether one solve can serve the whole batch."""
        if sharing_of(self.solver) is not groups.WHOLE_MODEL:
            return False
        return all(leaves[i].ndim == axes[i] for i in self.model_leaves())

    def model_leaves(self) -> list[int]:
        return jax.tree.leaves(self._model_of_positions())

    def _model_of_positions(self) -> Model:
        return self.structure.unflatten(range(self.structure.num_leaves))[1]

    def __call__(self, leaves: Leaves, in_tile: bool = False) -> Leaves:
        if self.varying and not in_tile:
            axes = [0 if each else None for each in self.varying]
            return jax.vmap(functools.partial(self, in_tile=True), (axes,), axis_name=groups.AXIS)(list(leaves))
        contract, model, *_ = self.structure.unflatten(leaves)
        solver, limit = self.solver, math.inf
        if self.derivatives:
            solver = solver.for_order(contract, model, self._order_in_parameters())
            # In a tile tangents are shared as values are, but each member would need a reverse pass of its own.
            limit = max(solver.forward_limit, groups.TILE * in_tile)
            if sum(leaves[i].size for i in self.derivatives[0]) > limit:
                solver = solver.for_reverse_mode()

        def plain(leaves: Leaves) -> Leaves:
            return list(self.function(solver, *self.structure.unflatten(leaves)))

        function: _OfLeaves = plain
        for order, positions in enumerate(self.derivatives):
            function = functools.partial(_with_jacobians, function, positions, math.inf if order else limit)
        with fusion.reaching(self.reach):
            return function(leaves)

    def _order_in_parameters(self) -> int:
        """How many times the price is differentiated in something other than the spot."""
        spot = {getattr(self._model_of_positions(), "spot", None)}
        return self.gives_greeks + sum(bool(set(positions) - spot) for positions in self.derivatives)


def _with_jacobians(function: _OfLeaves, positions: tuple[int, ...], limit: float, leaves: Leaves) -> Leaves:
    def of_chosen(chosen: Leaves) -> Leaves:
        replaced = dict(zip(positions, chosen, strict=True))
        return function([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    values, slopes = jacobian(of_chosen, [leaves[i] for i in positions], limit)
    # An option that failed must add nothing to the gradient in a parameter that it shares with others.
    return values + [
        jnp.where(jnp.isfinite(value).all(), slope, 0)
        for value, row in zip(values, slopes, strict=True)
        for slope in row
    ]


def _bytes_kept(program: Jaxpr) -> int:
    """What its loops leave behind, and the most that any of its parts keeps meanwhile."""
    results = (result.aval for step in program.eqns if step.primitive.name == "scan" for result in step.outvars)
    own = sum(result.size * result.dtype.itemsize for result in results)  # type: ignore[attr-defined]
    return own + max(map(_bytes_kept, subjaxprs(program)), default=0)


@functools.cache
def over_chunk(kernel: Kernel, shared: tuple[bool, ...]) -> _OfLeaves:
    """The kernel over a leading axis of every leaf that is not `shared`."""
    return jax.jit(jax.vmap(kernel, in_axes=([None if each else 0 for each in shared],)))
