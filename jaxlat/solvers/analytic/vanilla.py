"""The Black-Scholes formula."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import Capped, Vanilla
from jaxlat.features import Term
from jaxlat.models import BlackScholes, OneAsset
from jaxlat.models.curve import integral
from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.normal import cdf, pdf
from jaxlat.solvers.base import Solver
from jaxlat.solvers.limits import escrow_violations
from jaxlat.status import Violation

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
def _black_slopes(normal: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Autodiff's derivative, without the terms that cancel."""
    sign, asset, cash, deviation = primals
    d1 = jnp.log(asset / cash) / deviation + deviation / 2
    slopes = sign * normal(sign * d1), -sign * normal(sign * (d1 - deviation)), asset * pdf(d1)
    change = slopes[0] * tangents[1] + slopes[1] * tangents[2] + slopes[2] * tangents[3]
    return asset * slopes[0] + cash * slopes[1], change


def is_uncertain(asset: Array, cash: Array, variance: Array) -> Array:
    """Where the asset may end on either side of the strike."""
    return (variance > (16 * np.finfo(asset.dtype).eps) ** 2) & (asset > 0) & (cash > 0)


def black_with_limits(sign: Numeric, asset: Array, cash: Array, variance: Array) -> Array:
    """`black` for any input that is not negative, with finite derivatives at 0."""
    uncertain = is_uncertain(asset, cash, variance)
    safe_asset, safe_cash, safe_variance = (jnp.where(uncertain, x, 1) for x in (asset, cash, variance))
    value = jnp.where(uncertain, black(sign, safe_asset, safe_cash, jnp.sqrt(safe_variance)), sign * (asset - cash))
    return jnp.where(value > 0, value, 0)


def lognormal_terms(model: OneAsset, expiry: Array) -> tuple[Array, Array, Array]:
    """The present value of the asset at expiry, the discount factor, and the variance of the log spot."""
    asset = model.spot
    if (dividends := model.dividends) is not None:
        asset = (asset - dividends.escrow(model.rate, model.dividend_yield, expiry)) * dividends.retained(expiry)
    asset = asset * jnp.exp(-integral(model.dividend_yield, expiry))
    return asset, jnp.exp(-integral(model.rate, expiry)), model.total_variance(expiry)


def european(contract: Vanilla | Capped, model: BlackScholes) -> Array:
    """One European call or put, on flat parameters or curves, with proportional or escrowed dividends."""
    asset, discount, variance = lognormal_terms(model, contract.expiry)
    return black_with_limits(contract.sign, asset, contract.strike * discount, variance)


class BlackScholesFormula(Solver[Vanilla, BlackScholes]):
    """European calls and puts in closed form."""

    handles = ({Vanilla, *LOGNORMAL_MARKETS},)

    def price(self, contract: Vanilla, model: BlackScholes) -> Array:
        return european(contract, model)

    def violations(self, contract: Vanilla, model: BlackScholes) -> Iterator[Violation]:
        # Exercise is not checked: `Auto` also sends here the American options that are never exercised early.
        return escrow_violations(contract, model)
