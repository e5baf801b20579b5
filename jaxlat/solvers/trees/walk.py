"""The random walk that Rogers and Stapleton (1998) embed in the log spot: one step each time it moves a spacing.

As printed, every formula is 0 / 0 at zero drift. Each is a ratio of entire functions, so here they are power series,
which are smooth there and need no special case.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import Function, Numeric, cdf, gauss_legendre, pdf

MAX_LEAN = 3.0
"""The series have enough terms for a lean of this size."""
_TERMS = 24
_POINTS = 10


def _series(coefficient: Callable[[int], float], square: Array) -> Array:
    return jnp.polyval(jnp.asarray([*map(coefficient, range(_TERMS))][::-1], square.dtype), square, unroll=1)


def _cosh_of_root(square: Array) -> Array:
    return _series(lambda j: 1 / math.factorial(2 * j), square)


def _sinh_ratio(x: Array) -> Array:
    """sinh(x) / x."""
    return _series(lambda j: 1 / math.factorial(2 * j + 1), x**2)


def _third_moment_coefficient(j: int) -> float:
    """Of (3 sinh y cosh(y)**2 - 3 y cosh y - 2 y**2 sinh y) / y**5."""
    n = 2 * j + 5
    return (0.75 * (3**n + 1) - 3 * n - 2 * n * (n - 1)) / math.factorial(n)


def lean_of(contract: Vanilla, model: Flat, steps: int) -> Array:
    """The paper's c * dx: the drift over a spacing, in units of the variance."""
    return ((model.rate - model.dividend_yield) / model.vol - model.vol / 2) * (contract.expiry / steps) ** 0.5


class Walk(NamedTuple):
    """Distances are in spacings, and times in units of spacing**2 / vol**2, which is expiry / steps."""

    lean: Array

    def reach(self, behind: Numeric, direction: int) -> Array:
        """Eqs. 4 to 6: the chance of a step in `direction` before a barrier this far behind, or a step back at 1."""
        lean, span = self.lean, 1 + behind
        return behind / span * jnp.exp(direction * lean) * _sinh_ratio(lean * behind) / _sinh_ratio(lean * span)

    def discount(self, rate: Array) -> Array:
        """Eq. 8: the mean discount over a step."""
        return _cosh_of_root(self.lean**2) / _cosh_of_root(self.lean**2 + 2 * rate)

    def step_time(self) -> tuple[Array, Array, Array]:
        """Eqs. 9 and 10: a step's mean time and its variance. Then its skewness, which the paper misprints."""
        square = self.lean**2
        cosh = _cosh_of_root(square)
        variance = _series(lambda j: 4 ** (j + 1) / math.factorial(2 * j + 3), square) / cosh**2
        third = _series(_third_moment_coefficient, square) / cosh**3
        return _sinh_ratio(self.lean) / cosh, variance, third / variance**1.5

    def step_counts(self, time: int, most: int) -> Array:
        """The chance of exactly 0, 1, ... `most` steps in `time`, from the normal law with its Edgeworth term."""
        mean, variance, skewness = self.step_time()
        count = jnp.arange(1, most + 1, dtype=mean.dtype)
        x = (time - count * mean) / jnp.sqrt(variance * count)
        at_least = cdf(x) + skewness * (1 - x**2) * pdf(x) / (6 * jnp.sqrt(count))
        return -jnp.diff(at_least, prepend=jnp.ones_like(x[:1]), append=jnp.zeros_like(x[:1]))

    def last_interval(self, payoff: Function, kinks: Array) -> Array:
        """The appendix: each node's mean payoff over the move since the last step, whose density is eqs. 13 and 14.

        `payoff` takes moves along a last axis, and has a kink at each node's entry of `kinks`.
        """
        nodes, weights = (each[None, None] for each in gauss_legendre(_POINTS, kinks.dtype))
        kinks, zero = jnp.clip(kinks, -1, 1), jnp.zeros_like(kinks)
        edges = jnp.stack([zero - 1, jnp.minimum(kinks, 0), jnp.maximum(kinks, 0), zero + 1], axis=1)
        lengths = jnp.diff(edges)[:, :, None]
        move, mass = (x.reshape(len(kinks), -1) for x in (edges[:, :-1, None] + lengths * nodes, lengths * weights))
        room = 1 - abs(move)
        density = room * jnp.exp(self.lean * move) * _sinh_ratio(self.lean * room) / _sinh_ratio(self.lean)
        return jnp.sum(mass * density * payoff(move), axis=1)
