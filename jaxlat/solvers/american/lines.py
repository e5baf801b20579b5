"""The method of lines of Carr and Faguet (1994)."""

import math

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import Numeric, Pair, choose, larger, magnitude
from jaxlat.solvers.american.base import Approximation, critical_level, in_stages, scaled_call
from jaxlat.solvers.analytic import ScaledCall
from jaxlat.solvers.base import Violations, unsupported


class MethodOfLines(Approximation):
    """One, two and three implicit time steps, each solved exactly in the spot, and then extrapolated.

    The weights are those behind Broadie and Detemple (1996) Tables 1 and 2: Richardson's, with the middle one
    shrunk by 0.02% for each year that the expiry falls short of five. The result is not floored at the payoff.
    """

    scales_with_time = False

    def price(self, contract: Vanilla, model: Flat) -> Array:
        terms, call = scaled_call(contract, model)
        one, two, three = (
            jnp.where(period.moneyness < levels[-1], terms.spot * _value(period, levels), terms.spot - terms.strike)
            for period, levels in in_stages(_critical, call, range(1, 4))
        )
        return 0.5 * one - 4 * (1 - 0.0002 * larger(5 - terms.expiry, 0)) * two + 4.5 * three

    def violations(self, contract: Vanilla, model: Flat) -> Violations:
        yield from super().violations(contract, model)
        requirement = f"times expiry must be above -1 for the implicit steps of {self} (Auto() has no such limit)"
        for name in ("rate", "dividend_yield"):
            value = getattr(model, name)
            yield unsupported(name, value, value * contract.expiry <= -1, requirement)


def _critical(period: ScaledCall, later: list[Array]) -> Array:
    def advantage(level: Array) -> Array:
        return _value(period.at(level), [*later, level], beyond_payoff=True)

    # The moves have exponential tails, so the boundary can lie further out than under normal ones.
    return critical_level(advantage, period, reach=30 * (1 + period.deviation))


def _value(period: ScaledCall, levels: list[Array], beyond_payoff: bool = False) -> Array:
    """The value after one implicit step for each of `levels`: the European value plus the gains from exercise.

    An implicit step is an expectation over an exponentially distributed time, in which the log spot makes a
    two-sided exponential move. `beyond_payoff`, for a spot at or above every level, subtracts spot - strike.
    """
    rise, fall = period.exponents(1)
    ends_in_range = _below if beyond_payoff else _above

    def digitals(steps: int, level: Numeric) -> Pair:
        lead = period.moneyness - level
        asset, cash = ends_in_range(steps, lead, rise, fall), ends_in_range(steps, lead, rise + 1, fall - 1)
        return asset / (1 + period.income) ** steps, cash * jnp.exp(-period.moneyness) / (1 + period.interest) ** steps

    asset, cash = digitals(len(levels), 0)
    value = asset - cash
    for steps, level in enumerate(reversed(levels), start=1):
        asset, cash = digitals(steps, level)
        value += period.income * asset - period.interest * cash
    return -value if beyond_payoff else value


def _below(steps: int, lead: Array, rise: Array, fall: Array) -> Array:
    """The chance of losing a `lead` that is not negative, in `steps` moves with these rates of decay up and down."""
    down, up, reach = rise / (rise + fall), fall / (rise + fall), jnp.minimum(fall * lead, 1e3)
    total = 0 * reach
    for k in reversed(range(steps)):
        weight = sum(math.comb(steps - 1 + j, j) * up**j for j in range(steps - k))
        total = weight + total * reach / (k + 1)
    return down**steps * jnp.exp(-reach) * total


def _above(steps: int, lead: Array, rise: Array, fall: Array) -> Array:
    """The chance of ending ahead, from any `lead`."""
    ahead = lead > 0
    tail = _below(steps, magnitude(lead), *choose(ahead, (rise, fall), (fall, rise)))
    return jnp.where(ahead, 1 - tail, tail)
