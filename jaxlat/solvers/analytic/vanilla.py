"""The Black-Scholes formula."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.models.curve import integral
from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.normal import cdf, pdf
from jaxlat.solvers.base import Solver
from jaxlat.status import Fault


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


def black_with_limits(sign: Numeric, asset: Array, cash: Array, variance: Array) -> Array:
    """`black` for any input that is not negative, with finite derivatives at 0."""
    uncertain = (variance > (16 * np.finfo(asset.dtype).eps) ** 2) & (asset > 0) & (cash > 0)
    safe_asset, safe_cash, safe_variance = (jnp.where(uncertain, x, 1) for x in (asset, cash, variance))
    value = jnp.where(uncertain, black(sign, safe_asset, safe_cash, jnp.sqrt(safe_variance)), sign * (asset - cash))
    return jnp.where(value > 0, value, 0)


def european(contract: Any, model: Any) -> Array:
    """One European call or put, on flat parameters or curves, with proportional or escrowed dividends."""
    expiry, asset = contract.expiry, model.spot
    if (dividends := model.dividends) is not None:
        asset = (asset - dividends.escrow(model.rate, model.dividend_yield, expiry)) * dividends.retained(expiry)
    asset = asset * jnp.exp(-integral(model.dividend_yield, expiry))
    cash = contract.strike * jnp.exp(-integral(model.rate, expiry))
    return black_with_limits(contract.sign, asset, cash, integral(model.vol, expiry, power=2))


def escrow_faults(contract: Any, model: Any) -> Iterator[Fault]:
    """The escrowed model needs something left for the vol to act on."""
    if model.dividends is not None and model.dividends.model == "escrowed":
        escrow = model.dividends.escrow(model.rate, model.dividend_yield, contract.expiry)
        requirement = 'must exceed the present value of the escrowed dividends (model="spot" has no such limit)'
        yield Fault("spot", model.spot, (escrow > 0) & (escrow >= model.spot), requirement)


class BlackScholesFormula(Solver):
    """European calls and puts in closed form."""

    handles = ({"Vanilla", "curves", "proportional dividends", "escrowed dividends"},)

    def price(self, contract: Any, model: Any) -> Array:
        return european(contract, model)

    def faults(self, contract: Any, model: Any) -> Iterator[Fault]:
        # Exercise is not checked: `Auto` also sends here the American options that are never exercised early.
        return escrow_faults(contract, model)
