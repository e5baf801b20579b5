"""A function of one option, in the hashable form that compilation caches need."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp


class Method(Protocol):
    """What batching needs to know of a solver."""

    @property
    def forward_limit(self) -> float: ...

    def working_size(self, contract: Any, model: Any) -> int: ...

    def differentiable(self, contract: Any, model: Any) -> "Method": ...

    def for_curvature(self, contract: Any) -> "Method": ...


def jacobian(
    function: Callable[[Any], Any],
    point: Any,
    forward_limit: float,
    of: Callable[[Any], Any] = lambda value: value,
) -> tuple[Any, Any]:
    """The function's value, and the Jacobian of the part that `of` selects.

    Reverse mode is used if there are more than `forward_limit` inputs.
    """

    def selected(x: Any) -> tuple[Any, Any]:
        value = function(x)
        return of(value), value

    inputs = sum(leaf.size for leaf in jax.tree.leaves(point))
    slopes, value = (jax.jacrev if inputs > forward_limit else jax.jacfwd)(selected, has_aux=True)(point)
    return value, slopes


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`function(solver, contract, model, *extras)` as a function from one option's leaves to a list of arrays."""

    function: Callable[..., Sequence[jax.Array]]
    solver: Method
    structure: Any
    """The pytree structure of (contract, model, *extras)."""
    derivatives: tuple[tuple[int, ...], ...] = ()
    """For each order of differentiation, the positions of the leaves that it is taken in."""
    gives_greeks: bool = False
    """Whether the function itself differentiates in the parameters, which adds an order."""

    def differentiated(self, positions: tuple[int, ...]) -> "Kernel":
        """The kernel that returns these outputs, then each one's Jacobian in each of the leaves."""
        return dataclasses.replace(self, derivatives=(*self.derivatives, positions))

    def working_size(self, leaves: Sequence[Any]) -> int:
        contract, model, *_ = self.structure.unflatten(leaves)
        copies = 4 if self.derivatives or self.gives_greeks else 1  # a value and about three tangents
        return copies * self.solver.working_size(contract, model)

    def __call__(self, leaves: Sequence[jax.Array]) -> list[jax.Array]:
        contract, model, *_ = self.structure.unflatten(leaves)
        solver = self.solver.differentiable(contract, model) if self.derivatives else self.solver
        if self._order_in_parameters() > 1:
            solver = solver.for_curvature(contract)

        def plain(leaves: Sequence[jax.Array]) -> list[jax.Array]:
            return list(self.function(solver, *self.structure.unflatten(leaves)))

        function: Callable[[Sequence[jax.Array]], list[jax.Array]] = plain
        for order, positions in enumerate(self.derivatives):
            limit = float("inf") if order else solver.forward_limit
            function = functools.partial(_with_jacobians, function, positions, limit)
        return function(leaves)

    def _order_in_parameters(self) -> int:
        """How many times the price is differentiated in something other than the spot."""
        _, model, *_ = self.structure.unflatten(range(self.structure.num_leaves))
        spot = {getattr(model, "spot", None)}
        return self.gives_greeks + sum(bool(set(positions) - spot) for positions in self.derivatives)


def _with_jacobians(
    function: Callable[..., list[jax.Array]],
    positions: tuple[int, ...],
    limit: float,
    leaves: Sequence[jax.Array],
) -> list[jax.Array]:
    def of_chosen(chosen: list[jax.Array]) -> list[jax.Array]:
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
def over_chunk(kernel: Kernel, shared: tuple[bool, ...]) -> Any:
    """The kernel over a leading axis of every leaf that is not `shared`."""
    return jax.jit(jax.vmap(kernel, in_axes=([None if each else 0 for each in shared],)))
