"""The integral equation of Kim (1990), as solved in Broadie and Detemple (1996) B.8."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import Pair, gauss_legendre, larger, root
from jaxlat.solvers.american.base import Approximation, final_level, scaled_call, search_range
from jaxlat.solvers.analytic import ScaledCall
from jaxlat.solvers.base import check_count

_NEAR_POINTS, _FAR_POINTS, _PRICE_POINTS = 8, 2, 16
"""Gauss points in a period: the first and the later ones when solving for the boundary, and all for the price."""


def exercise_gains(call: ScaledCall, times: Array, levels: Array, side: int = 1) -> Array:
    """Eq. 13's integrand: the rate of gain from exercise at `times` (shares of the expiry) above `levels`.

    With side -1 it is the gain below them.
    """
    asset, cash = call.shortened(times).digitals(levels, side)
    return call.income * asset - call.interest * cash


class KimIntegral(Approximation):
    """The boundary at `steps` equally spaced times, solved one by one from expiry, and linear in between."""

    steps: int

    def __post_init__(self) -> None:
        check_count(self, "steps", 1, 2_000)

    def price(self, contract: Vanilla, model: Flat) -> Array:
        terms, call = scaled_call(contract, model)
        boundary = self._boundary(call)
        times, weights, shares = self._quadrature(0, self.steps, _PRICE_POINTS, boundary.dtype)
        premium = jnp.sum(weights * exercise_gains(call, times, _between(boundary, shares)))
        payoff = terms.spot - terms.strike
        held = larger(terms.spot * (call.european() + premium), larger(payoff, 0))
        return jnp.where(call.moneyness < boundary[0], held, payoff)

    def working_size(self, contract: Vanilla, model: Flat) -> int:
        return _NEAR_POINTS + _FAR_POINTS * self.steps

    def _boundary(self, call: ScaledCall) -> Array:
        """Its levels from today to expiry."""
        final = final_level(call)
        near_times, near_weights, near_shares = self._quadrature(0, 1, _NEAR_POINTS, final.dtype)
        far_times, far_weights, far_shares = self._quadrature(1, self.steps, _FAR_POINTS, final.dtype)

        def step_back(state: Pair, life: Array) -> tuple[Pair, None]:
            later, last_guess = state
            far_levels, live_weights = _between(later[:-1], far_shares), jnp.where(far_times < life, far_weights, 0)

            def advantage(level: Array) -> Array:
                """Eq. 14, with the payoff taken out by parity so that nothing large cancels."""
                here, near_levels = call.at(level), _between(jnp.stack([level, later[0]]), near_shares)
                near = jnp.sum(near_weights * exercise_gains(here, near_times, near_levels, side=-1))
                far = jnp.sum(live_weights * exercise_gains(here, far_times, far_levels, side=-1))
                return here.shortened(life).european(side=-1) - near - far

            guess, low, high = search_range(call.shortened(life))
            # A coarse boundary zigzags about the true one (Figure 16), so it may overshoot the true one's range.
            level = root(
                advantage, later[0] + guess - last_guess, low, 2 * high - low, jnp.minimum(call.deviation, high - low)
            )
            return (jnp.append(level, later[:-1]), guess), None

        start = jnp.broadcast_to(final, (self.steps + 1,)), final
        lives = jnp.arange(1, self.steps + 1, dtype=final.dtype) / self.steps
        return lax.scan(step_back, start, lives)[0][0]

    def _quadrature(self, first: int, stop: int, points: int, dtype: np.dtype) -> list[Array]:
        """A row for each period: times, weights, and how far into the period each time is.

        The rule is Gauss's in the square root of time, in which the integrand is smooth.
        """
        nodes, weights = gauss_legendre(points)
        periods = np.arange(first, stop)[:, None]
        width = np.sqrt(periods + 1) - np.sqrt(periods)
        roots = np.sqrt(periods) + width * nodes
        rule = roots**2 / self.steps, 2 * roots * width * weights / self.steps, roots**2 - periods
        return [jnp.asarray(part, dtype) for part in rule]


def _between(levels: Array, shares: Array) -> Array:
    """The levels at `shares` of the way through each period, the boundary being linear in the spot."""
    return levels[:-1, None] + jnp.log1p(shares * jnp.expm1(jnp.diff(levels))[:, None])
