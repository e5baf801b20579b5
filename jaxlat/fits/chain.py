"""One underlying's quotes, as the fits take them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.models import OneAsset
from jaxlat.solvers.plan import describe
from jaxlat.verbs.implied_vol import without_vol
from jaxlat.verbs.quotes import quote_column, read_quotes

_USUAL_HALF_SPREAD = 1e-4
"""As a share of the spot. It sets the balance against a penalty when there is no bid and ask."""


class Chain(NamedTuple):
    """Each array has the contract's shape."""

    market: Any
    """The spot, the rates and the dividends, as a `BlackScholes` with vol 0."""
    strike: np.ndarray
    expiry: np.ndarray
    is_call: np.ndarray
    price: np.ndarray
    weights: np.ndarray
    """Those that measure errors in half spreads; 0 for a quote that cannot be used."""


def read_chain(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None,
    bid: ArrayLike | None,
    ask: ArrayLike | None,
    weights: ArrayLike | None,
) -> Chain:
    """Check the input. Real chains hold missing, crossed and expired quotes, so those are left out, not refused."""
    if type(contract) is not Vanilla or not isinstance(model, OneAsset):
        raise TypeError(
            f"a chain needs a Vanilla and a model of one asset, got {type(contract).__name__} and "
            f"{type(model).__name__}; fit anything else with calibrate"
        )
    market, shape = without_vol(model), contract.shape
    if market.shape:
        raise ValueError(
            f"the model must describe one underlying, but its batch shape is {market.shape}; "
            "give rates that vary with expiry as a Curve"
        )
    for violation in jax.tree.map(np.asarray, market).violations():
        if np.any(violation.bad):
            raise ValueError(describe(violation))
    if not market.spot > 0:
        raise ValueError("the model's spot must be positive")

    strike, expiry, is_call = (np.broadcast_to(x, shape) for x in (contract.strike, contract.expiry, contract.is_call))
    usable = (strike > 0) & (expiry > 0) & np.isfinite(strike + expiry)
    if bid is not None and ask is not None:
        bid, ask = quote_column("bid", bid, shape), quote_column("ask", ask, shape)
        usable &= (bid <= ask) & (ask > 0)
    weights = quote_column("weights", 1.0 if weights is None else weights, shape)
    quotes = read_quotes(shape, price, bid, ask, np.where(usable, weights, 0))
    unit = 1.0 if bid is not None else _USUAL_HALF_SPREAD * float(market.spot)
    return Chain(market, strike, expiry, is_call, quotes.price, (quotes.scale / unit) ** 2)
