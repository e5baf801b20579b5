"""The implied vol of a call or put that the Black-Scholes formula prices, which needs no search."""

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.models import BlackScholes
from jaxlat.numerics import Pair, black_deviation, first_of, or_one, quick_log, smaller
from jaxlat.solvers import Solver
from jaxlat.solvers.analytic import present_values
from jaxlat.status import Status
from jaxlat.verbs.vol_search import price_resolution

_SATURATED = 15.0
"""From this vol * sqrt(time) on, a price is within `price_resolution` of its ceiling: 2 N(-7.5) = 6e-14."""


def european_vol(_: Solver, contract: Vanilla, model: BlackScholes, quote: Array) -> Pair:
    """One option's vol, or 0 if it has none, and its status."""
    (asset, cash), resolution = present_values(contract, model), price_resolution(contract, model)
    time_value, room = quote - contract.intrinsic(asset, cash), jnp.minimum(asset, cash)
    inside = (time_value > resolution) & (time_value < room - resolution) & (contract.expiry > 0)

    asset, cash, expiry = or_one(inside, asset, cash, contract.expiry)
    share = jnp.where(inside, time_value, 0.5) / smaller(asset, cash)
    moneyness = quick_log(asset / cash)
    vol = black_deviation(jnp.where(asset < cash, -moneyness, moneyness), share) / jnp.sqrt(expiry)
    saturates = MAX_VOL**2 * contract.expiry > _SATURATED**2
    status = first_of(
        (quote != quote, Status.MISSING),
        (contract.expiry == 0, Status.EXPIRED),
        (time_value < -resolution, Status.BELOW_LOWER_BOUND),
        (time_value <= resolution, Status.NOT_IDENTIFIABLE),
        (saturates & (abs(time_value - room) <= resolution), Status.NOT_IDENTIFIABLE),
        (inside & (vol <= MAX_VOL * (1 + 1e-9)), Status.OK),
        otherwise=jnp.full_like(vol, Status.ABOVE_UPPER_BOUND),
    )
    return jnp.where(status == Status.OK, vol, 0), status
