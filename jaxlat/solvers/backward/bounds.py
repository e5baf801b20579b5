"""What no arbitrage allows of a price, whatever a lattice's errors."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import SpotContract
from jaxlat.models import OneAsset, extremes
from jaxlat.numerics import larger
from jaxlat.solvers.analytic import BarrierFormula, BlackScholesFormula
from jaxlat.solvers.base import Solver
from jaxlat.solvers.twin import at_least_european

_FORMULAS: tuple[Solver, ...] = (BlackScholesFormula(), BarrierFormula())


def within_bounds(contract: SpotContract, model: OneAsset, values: Array) -> Array:
    """The values, moved the little that keeps them from a European option's up to what exercise delivers."""
    if not contract.has_own_events:
        values = at_least_european(values, contract, model, _FORMULAS)
        if contract.has_linear_gain:
            values = larger(0, values) - lax.stop_gradient(larger(values - _ceiling(contract, model), 0))
    return with_exercise_today(contract, model, values)


def with_exercise_today(contract: SpotContract, model: OneAsset, values: Array) -> Array:
    if contract.european is True:
        return values
    allowed, payoff = contract.exercisable_today, contract.exercise_value(model.spot)
    if (barriers := contract.barriers()) is not None:
        allowed &= barriers.are_hit_today(model.spot) == (barriers.knock == "in")
    return jnp.where(allowed & (payoff > values), payoff, values)


def _ceiling(contract: SpotContract, model: OneAsset) -> Array:
    """The most that the cash and the asset which a linear gain delivers, and any rebate, can be worth today."""
    cash, barriers = contract.gain(0 * model.spot), contract.barriers()
    asset = larger(contract.gain(model.spot) - cash, 0)
    cash = larger(cash, 0) + (0 if barriers is None else barriers.rebate)
    interest, income = (larger(-extremes(term)[0], 0) * contract.expiry for term in (model.rate, model.dividend_yield))
    return cash * jnp.exp(interest) + asset * jnp.exp(income)
