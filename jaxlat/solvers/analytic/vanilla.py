"""The Black-Scholes formula."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Capped, Digital, Vanilla
from jaxlat.features import Term
from jaxlat.models import BlackScholes, OneAsset, discount, prepaid_forward
from jaxlat.numerics import Numeric, Pair, cdf, larger, least_deviation, or_one, pdf
from jaxlat.solvers.base import Solver

LOGNORMAL_MARKETS = frozenset({Term.CURVES, Term.PROPORTIONAL_DIVIDENDS, Term.ESCROWED_DIVIDENDS})
"""The traits of a market that leave the spot at expiry lognormal."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def black(sign: Numeric, asset: Array, cash: Numeric, deviation: Array, normal: Callable = cdf) -> Array:
    """Black and Scholes (1973), from the present values of the asset and the strike, and vol * sqrt(time).

    All three must be positive. `sign` is 1 for a call and -1 for a put.
    """
    d1 = jnp.log(asset / cash) / deviation + deviation / 2
    return sign * (asset * normal(sign * d1) - cash * normal(sign * (d1 - deviation)))


@black.defjvp
def _black_slopes(normal: Callable, primals: tuple, tangents: tuple) -> Pair:
    """Autodiff's derivative, without the terms that cancel."""
    sign, asset, cash, deviation = primals
    d1 = jnp.log(asset / cash) / deviation + deviation / 2
    slopes = sign * normal(sign * d1), -sign * normal(sign * (d1 - deviation)), asset * pdf(d1)
    change = slopes[0] * tangents[1] + slopes[1] * tangents[2] + slopes[2] * tangents[3]
    return asset * slopes[0] + cash * slopes[1], change


def is_uncertain(asset: Array, cash: Array, variance: Array) -> Array:
    """Where the asset may end on either side of the strike."""
    return (variance > least_deviation(asset) ** 2) & (asset > 0) & (cash > 0)


def black_with_limits(sign: Numeric, asset: Array, cash: Array, variance: Array) -> Array:
    """`black` for any input that is not negative, with finite derivatives at 0."""
    uncertain = is_uncertain(asset, cash, variance)
    safe_asset, safe_cash, safe_variance = or_one(uncertain, asset, cash, variance)
    value = jnp.where(uncertain, black(sign, safe_asset, safe_cash, jnp.sqrt(safe_variance)), sign * (asset - cash))
    return larger(value, 0)


def present_values(contract: Vanilla | Capped | Digital, model: OneAsset) -> Pair:
    """Of the asset and of the strike, delivered at expiry."""
    return prepaid_forward(model, contract.expiry), contract.strike * discount(model.rate, contract.expiry)


def european(contract: Vanilla | Capped, model: BlackScholes) -> Array:
    """One European call or put, on flat parameters or curves, with proportional or escrowed dividends."""
    return black_with_limits(contract.sign, *present_values(contract, model), model.total_variance(contract.expiry))


class BlackScholesFormula(Solver[Vanilla, BlackScholes]):
    """European calls and puts in closed form. `Auto` also sends it the Americans that are never exercised early."""

    handles = ({Vanilla, *LOGNORMAL_MARKETS},)

    def price(self, contract: Vanilla, model: BlackScholes) -> Array:
        return european(contract, model)
