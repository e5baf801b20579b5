"""Lower and upper bounds on an American price, for every value of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Vanilla
from jaxlat.features import name_of, unhandled
from jaxlat.models import Flat
from jaxlat.numerics import LOWEST_RATE, Pair, epsilon, greatest, larger
from jaxlat.solvers.american.base import Approximation, has_two_boundaries, scaled_call
from jaxlat.solvers.american.caps import boundary_bound, boundary_bounds, lower_bound
from jaxlat.solvers.american.integral import exercise_gains
from jaxlat.solvers.analytic import CappedCall, ScaledCall
from jaxlat.solvers.base import Route, Routes, Violations, rounding_error

_SPACING, _NODES = 0.15, 18
"""The tanh-sinh rule: its step, and its nodes on each side of the middle."""
_POLICIES = 32


class CapBounds(Approximation):
    """Broadie and Detemple (1996) eqs. 7 and 15."""

    def bounds(self, contract: Vanilla, model: Flat) -> Pair:
        terms, call = scaled_call(contract, model)
        premium, doubt = self._premium_bound(call)
        lower = larger(terms.spot * self._best_policy(call), contract.exercise_value(model.spot))
        upper = terms.spot * (call.european() + premium)
        margin = lax.stop_gradient(terms.spot * doubt + rounding_error(upper, contract))
        return lower, larger(lower, upper + margin)

    def working_size(self, contract: Vanilla, model: Flat) -> int:
        return 4 * _NODES

    def routes(self, contract: Vanilla, model: Flat) -> Routes:
        *exact, rest = super().routes(contract, model)
        return [*exact, Route(has_two_boundaries(contract, model), TwoBoundaryBounds()), rest]

    def violations(self, contract: Vanilla, model: Flat) -> Violations:
        return iter(())

    def check(self, contract: Vanilla, model: Flat) -> None:
        if extra := unhandled(contract.features() | model.features(), self.handles[0]):
            raise ValueError(
                "the bounds hold for a Vanilla under BlackScholes with flat parameters and no discrete dividends, "
                f"not with {', '.join(sorted(map(name_of, extra)))}; evaluate() gives a price with an error estimate"
            )

    def _best_policy(self, call: ScaledCall) -> Array:
        return lower_bound(call).value

    def _premium_bound(self, call: ScaledCall) -> Pair:
        """Eq. 13's integral over a region that contains the exercise region, and the doubt in its quadrature."""
        times, weights, checks = _time_rule(call, boundary_bound(lax.stop_gradient(self._keener(call))))
        levels = boundary_bounds(self._keener(call), larger(1 - times, epsilon(times)))
        gains = self._gains(call, times, levels)
        return jnp.sum(weights * gains), abs(jnp.sum(checks * gains))

    def _keener(self, call: ScaledCall) -> ScaledCall:
        """A call with one boundary, which is exercised wherever this one is."""
        return call

    def _gains(self, call: ScaledCall, times: Array, levels: Array) -> Array:
        return exercise_gains(call, times, levels)


class TwoBoundaryBounds(CapBounds):
    """Where rate < yield < 0 for the call, it is exercised only between the strike and strike * rate / yield.

    The lower bound is the best of a few caps in that range and a few fixed dates. For the upper bound, the call's
    discounted payoff is that of one with the same carry and no yield, times a factor that grows with time. So it
    is held wherever that one is.
    """

    def _best_policy(self, call: ScaledCall) -> Array:
        shares = jnp.arange(1, _POLICIES + 1, dtype=call.moneyness.dtype) / _POLICIES
        nearest = larger(call.moneyness, 0)
        reach = jnp.clip(_top_level(call) - nearest, 0, 4 * call.deviation)

        def premium(cap: Array) -> Array:
            # Beyond the formula's range, discounting the payout more heavily leaves the bound true.
            capped = CappedCall(call, cap)
            return capped.premium(capped.touch(larger(call.income, LOWEST_RATE)))

        with_cap = call.european() + greatest(jax.vmap(premium)(nearest + reach * shares**2))
        return larger(with_cap, greatest(call.shortened(shares).european()))

    def _keener(self, call: ScaledCall) -> ScaledCall:
        return call._replace(interest=call.interest - call.income, income=jnp.zeros_like(call.income))

    def _gains(self, call: ScaledCall, times: Array, levels: Array) -> Array:
        top = _top_level(call)
        return exercise_gains(call, times, jnp.minimum(levels, top)) - exercise_gains(call, times, top)


def _top_level(call: ScaledCall) -> Array:
    return jnp.log(call.interest / call.income)


def _time_rule(call: ScaledCall, boundary: Array) -> tuple[Array, Array, Array]:
    """Times and weights over the call's life, and weights that give the gap to the rule with half the nodes.

    At low vol the integrand steps where the forward crosses the `boundary`, so the rule crowds its nodes there.
    """
    call = lax.stop_gradient(call)
    carry = call.interest - call.income
    crossing = (boundary - call.moneyness) / jnp.where(carry == 0, 1, carry)
    split = jnp.where((crossing > 0) & (crossing < 1), jnp.clip(crossing, 1e-4, 1 - 1e-4), 0.25)

    steps = np.arange(-_NODES, _NODES + 1)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(_SPACING * steps)))
    weights = _SPACING * np.pi * np.cosh(_SPACING * steps) * nodes * (1 - nodes)
    nodes, weights, checks = (jnp.asarray(x, split.dtype) for x in (nodes, weights, weights * (-1.0) ** steps))
    times = jnp.concatenate([split * nodes, split + (1 - split) * nodes])
    weights, checks = (jnp.concatenate([split * x, (1 - split) * x]) for x in (weights, checks))
    return times, weights, checks
