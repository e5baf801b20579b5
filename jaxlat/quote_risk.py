"""How a fit's parameters follow its quotes, by the implicit function theorem.

The search runs on plain values. At its minimum the quotes' pulls on the parameters balance the penalty's. A move in the
quotes changes those pulls, and the parameters move by the inverse of the loss's curvature times that change.
"""

from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlat.fields import to_numbers
from jaxlat.numerics import Numeric, dot, is_staging, is_traced

Tree = TypeVar("Tree")


def values_of(tree: Tree) -> Tree:
    """The values that `jax.grad` or `jax.jvp` is tracing."""

    def value(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if is_traced(getattr(leaf, "primal", None)) or (known := leaf.to_concrete_value()) is None:
            raise TypeError(_NOT_TRACEABLE)
        return np.asarray(known)

    if is_staging():
        raise TypeError(_NOT_TRACEABLE)
    return jax.tree.map(value, tree) if is_traced(tree) else tree


_NOT_TRACEABLE = (
    "a fit runs SciPy, so it cannot be traced by jit or vmap, and has first derivatives only; "
    "under jit, use jax.grad of a loss on jl.price"
)


class Quoted(NamedTuple):
    """The quotes as they were given, which may be traced."""

    price: ArrayLike | None
    bid: ArrayLike | None
    ask: ArrayLike | None
    weights: ArrayLike | None


class Minimum(NamedTuple):
    """A fit at rest. Its loss sums weights * cost(miss) and a penalty, where miss = (value - quote) / half spread."""

    x: np.ndarray
    curvature: np.ndarray
    """Half the loss's second derivatives."""
    free: np.ndarray
    """Which parameters no bound holds."""
    rows: np.ndarray
    """The flat position of each quote that counts. The fields below have an entry for each."""
    slopes: np.ndarray
    """Of the miss, in the parameters."""
    half_spread: np.ndarray
    weights: np.ndarray
    miss: np.ndarray
    bends: tuple[np.ndarray, np.ndarray] | None = None
    """Half the first and second derivatives of the cost, unless it is the square."""

    def follow(self, quoted: Quoted, shape: tuple[int, ...], values: Array | None = None) -> np.ndarray:
        """The parameters as a function of the traced quotes, and of the fitted `values` if those are traced too."""

        def move(given: ArrayLike | None) -> Numeric:
            if not is_traced(given):
                return 0.0
            return _move(jnp.broadcast_to(to_numbers("quotes", given), shape).ravel()[self.rows])

        price, bid, ask, weights = map(move, quoted)
        quote = (bid + ask) / 2 if quoted.price is None else price
        quote = quote if values is None else quote - _move(values)
        pull, stiffness = self.bends or (self.miss, 1.0)
        per_quote, per_spread = (self.weights * x / self.half_spread for x in (stiffness, stiffness * self.miss + pull))
        forces = jnp.asarray(per_quote * quote + per_spread * (ask - bid) / 2 - pull * weights)

        response = np.zeros(self.slopes.shape[::-1])
        response[self.free] = _solve(self.curvature[np.ix_(self.free, self.free)], self.slopes[:, self.free].T)
        return cast(np.ndarray, self.x + dot(response, forces))  # a tracer, which stands in for the array


def without_derivative(tree: Tree, traced: np.ndarray) -> Tree:
    """Results whose derivatives are not worked out. They are NaN, so that nobody takes them for 0."""
    return jax.tree.map(lambda x: x + _unknown(traced.sum()).astype(jnp.result_type(x)), tree)


@jax.custom_jvp
def _unknown(traced: Array) -> Array:
    return jnp.zeros_like(traced)


_unknown.defjvps(lambda tangent, *_: tangent * np.nan)


def _move(traced: Array) -> Array:
    return traced - lax.stop_gradient(traced)


def _solve(curvature: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """A parameter on which the loss does not depend stays where it is."""
    scale = np.sqrt(abs(np.diag(curvature)))[:, None]
    scale = np.where(scale > 0, scale, 1)
    return np.linalg.solve(curvature / scale / scale.T + 1e-13 * np.eye(len(scale)), forces / scale) / scale
