"""Roots of scalar functions, differentiated implicitly."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.numerics.arrays import Function
from jaxlat.numerics.guarded import epsilon
from jaxlat.numerics.slopes import with_slope

_MAX_ITERATIONS = 100
_PATIENCE = 12
"""After this many iterations every other one bisects, so a noisy or cycling Newton iteration still ends."""


def root(function: Function, guess: Array, low: Array, high: Array, scale: Array) -> Array:
    """Where `function` falls through 0 in [low, high], by Newton's method guarded by bisection.

    The function must be positive below the root and negative above it, like a slope at a maximum. If it keeps
    one sign, the result is the end nearer the root. `scale` is the distance over which the function bends;
    it is taken to be at most 1.

    Derivatives of every order, in whatever `function` closes over, come from the implicit function theorem:
    the iterations are never differentiated.
    """
    guess, low, high, scale = lax.stop_gradient((guess, low, high, jnp.minimum(scale, 1)))
    eps = epsilon(guess)
    tolerance = eps**0.5 * scale + 4 * eps * (abs(low) + abs(high))

    def solve(function: Function, start: Array) -> Array:
        def unfinished(state: tuple[Array, ...]) -> Array:
            count, _, _, _, error = state
            return (error > tolerance) & (count < _MAX_ITERATIONS)

        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, x, low, high, _ = state
            value, slope = with_slope(function, x)
            low, high = jnp.where(value >= 0, x, low), jnp.where(value > 0, high, x)
            newton = x - value / slope
            trusted = (low <= newton) & (newton <= high) & ((count < _PATIENCE) | (count % 2 == 1))
            better = jnp.where(trusted, newton, (low + high) / 2)
            step = abs(better - x)
            # Newton's method converges quadratically, so it needs no further step to confirm a small one.
            return count + 1, better, low, high, jnp.where(trusted & (step < scale), step**2 / scale, step)

        state: tuple[Array, ...] = (jnp.zeros_like(start, jnp.int32), start, low, high, high - low)
        return lax.while_loop(unfinished, improve, state)[1]

    return lax.custom_root(function, jnp.clip(guess, low, high), solve, _divide)


def _divide(linear: Function, value: Array) -> Array:
    """Solve linear(x) = value. Where the function is flat to rounding, the root is taken not to move."""
    slope = linear(jnp.ones_like(value))
    falls = slope < -(epsilon(value) ** 2)
    return jnp.where(falls, value, 0) / jnp.where(falls, slope, 1)
