"""The Black-Scholes formula."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.models.curve import integral
from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.normal import cdf
from jaxlat.solvers.base import Solver


def black(sign: Numeric, asset: Array, cash: Numeric, deviation: Array) -> Array:
    """Black and Scholes (1973), from the present values of the asset and the strike, and vol * sqrt(time).

    All three must be positive. `sign` is 1 for a call and -1 for a put.
    """
    d1 = jnp.log(asset / cash) / deviation + deviation / 2
    return sign * (asset * cdf(sign * d1) - cash * cdf(sign * (d1 - deviation)))


def black_with_limits(sign: Numeric, asset: Array, cash: Array, variance: Array) -> Array:
    """`black` for any input that is not negative, with finite derivatives at 0."""
    uncertain = (variance > (16 * np.finfo(asset.dtype).eps) ** 2) & (asset > 0) & (cash > 0)
    safe_asset, safe_cash, safe_variance = (jnp.where(uncertain, x, 1) for x in (asset, cash, variance))
    value = jnp.where(uncertain, black(sign, safe_asset, safe_cash, jnp.sqrt(safe_variance)), sign * (asset - cash))
    return jnp.where(value > 0, value, 0)


def european(contract: Any, model: Any) -> Array:
    """The European value of one call or put, on flat parameters or curves, with proportional dividends."""
    expiry = contract.expiry
    asset = model.spot * jnp.exp(-integral(model.dividend_yield, expiry))
    if model.dividends is not None:
        asset = asset * model.dividends.retained(expiry)
    cash = contract.strike * jnp.exp(-integral(model.rate, expiry))
    return black_with_limits(contract.sign, asset, cash, integral(model.vol, expiry, power=2))


class BlackScholesFormula(Solver):
    """European calls and puts in closed form."""

    handles = ({"Vanilla", "curves", "proportional dividends"},)

    def price(self, contract: Any, model: Any) -> Array:
        return european(contract, model)

    def faults(self, contract: Any, model: Any) -> Any:
        # `Auto` also sends here the American options that are never exercised early.
        return iter(())
