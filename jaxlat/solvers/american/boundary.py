"""The exercise boundary of a put, by the fixed point of Andersen, Lake and Offengenden (2016).

Time is measured in horizons, so a problem has three numbers. With X the boundary at expiry, the unknown is the
depth h = log(X / B) at Chebyshev nodes in z = (time to expiry)**(1 / 3), in which h**2 is nearly a polynomial.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxlat.numerics import (
    Function,
    Pair,
    dot,
    epsilon,
    gauss_legendre,
    inverse_unpivoted,
    lagrange_matrix,
    larger,
    log_ratio,
    quick_cdf,
    tiny,
    total,
)

_FEW_TERMS = 8
_RELAXATION = 1.3
"""The plain iteration creeps up on the answer from one side, so overshooting a little saves rounds."""
GUESS = (1.6, 0.57, 3.5)
"""The constants of `first_guess`. `tools/refit_constants.py` refits them."""


class Problem(NamedTuple):
    """A put of strike 1 that has a single boundary: rate > 0, or rate = 0 > yield."""

    rate: Array
    dividend_yield: Array
    vol: Array

    @property
    def log_limit(self) -> Array:
        """log X, where X = min(1, rate / yield)."""
        return log_ratio(self.rate, self.dividend_yield, self.dividend_yield > self.rate)


class Grid(NamedTuple):
    nodes: int
    points: int
    """Quadrature points in each node's integral."""
    iterations: int


def collocation_nodes(count: int) -> NDArray:
    """0, where the depth is 0, and `count` further nodes up to 1."""
    return (1 - np.cos(np.pi * np.arange(count + 1) / count)) / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(grid: Grid, problem: Problem) -> Array:
    """The depth at each node but the first."""
    return _iterate(grid)(_as_batch(problem))[:, 0]


@solve.defjvp
def _solve_implicitly(grid: Grid, primals: tuple[Problem], tangents: tuple[Problem]) -> Pair:
    """The depth moves so that the mismatch stays 0."""

    def mismatch(depth: Array, problem: Problem) -> Array:
        return _equation(grid, _as_batch(problem))(depth[:, None])[:, 0]

    depth = solve(grid, *primals)
    _, push = jax.jvp(functools.partial(mismatch, depth), primals, tangents)
    return depth, -dot(inverse_unpivoted(jax.jacfwd(mismatch)(depth, *primals)), push)


def _as_batch(problem: Problem) -> Problem:
    """From here on, every array has a last axis over problems."""
    return Problem(*(x[None] for x in problem))


@functools.cache
def _iterate(grid: Grid) -> Callable[[Problem], Array]:
    """The fixed point. Under `vmap` the batch joins the last axis, along which even the short sums vectorise."""

    @jax.custom_batching.custom_vmap
    def iterate(problem: Problem) -> Array:
        mismatch = _equation(grid, problem)
        guess, deepest = first_guess(grid, problem)

        def improve(_: int, depth: Array) -> Array:
            return jnp.clip(depth + _RELAXATION * mismatch(depth), depth / 2, jnp.minimum(2 * depth, 1.05 * deepest))

        return lax.fori_loop(0, grid.iterations, improve, guess)

    @iterate.def_vmap
    def join(size: int, _: list, problem: Problem) -> tuple[Array, bool]:
        joined = Problem(*(jnp.broadcast_to(x, (size, x.shape[-1])).ravel() for x in problem))
        return iterate(joined).reshape(grid.nodes, size, -1).swapaxes(0, 1), True

    return iterate


class _Rule(NamedTuple):
    """Every term of every node's equation, in one column."""

    time: NDArray
    weight: NDArray
    """The quadrature weight, or 0 for a node's European term."""
    european: NDArray
    interpolation: NDArray
    """(terms, nodes): from values at the nodes to the value at each term's later time."""


@functools.cache
def _rule(node_count: int, points: int) -> _Rule:
    nodes, (angles, weights) = collocation_nodes(node_count), gauss_legendre(points)
    # A sin**2 substitution removes the square roots at both ends. The European term waits the whole time.
    waited, weights = np.append(np.sin(np.pi / 2 * angles) ** 2, 1), np.append(weights * np.sin(np.pi * angles), 0)
    interpolation = lagrange_matrix(nodes, np.outer(nodes[1:], np.cbrt(1 - waited)).ravel())[:, 1:]
    time, weight = (np.outer(nodes[1:] ** 3, x).reshape(-1, 1) for x in (waited, weights / weights.sum()))
    return _Rule(time, weight, weight == 0, interpolation)


def _equation(grid: Grid, problem: Problem) -> Function:
    """About log(B D / N), as a function of the depths: 0 where exercise is worth as much as holding.

    This is Kim's (1990) equation, Broadie and Detemple (1996) eq. 14, arranged as B = N / D.
    """
    rate, income, vol, limit = (x[None] for x in (*problem, problem.log_limit))
    rule, per_node = _rule(grid.nodes, grid.points), grid.points + 1
    time, weight, european, interpolation = (jnp.asarray(x, vol.dtype) for x in rule)
    nil, by_node = tiny(vol) ** 0.25, functools.partial(_sum_by_node, grid)

    # What does not depend on the depths: d1 and d2 but for the boundary, and the weights of N's and D's terms.
    shift = limit * european + (rate - income) * time
    root_time = jnp.asarray(np.sqrt(rule.time), vol.dtype)
    half_spread, precision = vol / 2 * root_time, (1 / vol) * (1 / root_time)
    interest, dividends = ((x * weight + european) * jnp.exp(-x * time) for x in (rate, income))
    # A negative yield makes D a small difference of large terms, so the rule's error on a constant must go.
    exact = -jnp.expm1(-income * time[grid.points :: per_node])
    defect = jnp.where(income < 0, exact - by_node(dividends * (1 - european)), 0)

    def mismatch(depth: Array) -> Array:
        later = jnp.sqrt(larger(dot(interpolation, depth**2), nil**2))
        d = (later - jnp.repeat(depth, per_node, axis=0) + shift) * precision
        cash = by_node(interest * quick_cdf(d - half_spread)) + nil
        asset = larger(by_node(dividends * quick_cdf(d + half_spread)) + defect, 0) * jnp.exp(limit - depth) + nil
        return 2 * (asset - cash) / (asset + cash)

    return mismatch


def _sum_by_node(grid: Grid, terms: Array) -> Array:
    """A few slices fuse with the work that makes them, and many would compile slowly."""
    per_node = grid.points + 1
    if per_node > _FEW_TERMS or terms.shape[1] == 1:
        return dot(np.repeat(np.eye(grid.nodes, dtype=terms.dtype), per_node, axis=1), terms)
    return total(jnp.unstack(terms.reshape(grid.nodes, per_node, -1), axis=1))


def first_guess(grid: Grid, problem: Problem, constants: Sequence[float] = GUESS) -> Pair:
    """The depths to within about 6%, and the perpetual put's depth, which bounds them.

    The form joins the limits near expiry (sqrt(t log t) if rate > yield, else sqrt(t)) to the perpetual one;
    its constants are a least-squares fit. The converged answer does not depend on it.
    """
    rate, income, vol, limit = (x[None] for x in (*problem, problem.log_limit))
    tenor = jnp.asarray(collocation_nodes(grid.nodes)[1:, None] ** 3, vol.dtype)
    spread, drift = vol * jnp.sqrt(tenor), rate - income - vol**2 / 2
    root = jnp.sqrt(drift**2 + 2 * rate * vol**2)
    inverse_power = jnp.where(drift > 0, vol**2 / (root + drift), (root - drift) / (2 * rate))
    deepest = larger(limit + jnp.log1p(inverse_power), epsilon(vol))
    deepest = jnp.where(jnp.isnan(inverse_power), jnp.inf, deepest)
    onset, weight, damping = constants
    urgency = (larger(rate - income, 0) + rate * spread / 3) * tenor / spread
    logarithm = jnp.log1p(onset / larger(urgency, epsilon(vol)) ** 2)
    early = spread * jnp.sqrt(1 / 3 + weight * logarithm / (1 + damping * (limit / spread) ** 2))
    return early / jnp.sqrt(1 + (early / deepest) ** 2), deepest
