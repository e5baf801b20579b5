"""One underlying's quotes, as the fits take them."""

from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.models import BlackScholes, OneAsset, present_values
from jaxlat.models.vol_surface import cast_to
from jaxlat.numerics import black_on_host as black
from jaxlat.numerics import is_traced, namespace
from jaxlat.quote_risk import Quoted, values_of
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import describe
from jaxlat.verbs import driver
from jaxlat.verbs.implied_vol import without_vol
from jaxlat.verbs.price import price_or_nan
from jaxlat.verbs.quotes import quote_column, read_quotes

_USUAL_HALF_SPREAD = 1e-4
"""As a share of the spot. It sets the balance against a penalty when there is no bid and ask."""
_LEAST_FORWARD = 1e-3
"""As a share of the forward without cash dividends, which could otherwise take it below 0."""


class Chain(NamedTuple):
    """The options along one axis. Each array has an entry for each."""

    market: BlackScholes
    """The spot, the rates and the dividends, with vol 0."""
    options: Vanilla
    strike: np.ndarray
    expiry: np.ndarray
    is_call: np.ndarray
    american: np.ndarray
    price: np.ndarray
    half_spread: np.ndarray
    weights: np.ndarray
    """The caller's; 0 for a quote that cannot be used."""

    @property
    def dtype(self) -> np.dtype:
        """That in which the options are priced."""
        return driver.plan(self.options, self.market, None).dtype

    def select(self, rows: np.ndarray) -> Self:
        return type(self)(self.market, _select(self.options, rows), *(column[rows] for column in self[2:]))

    def prices(self, model: OneAsset, solver: Solver | None) -> np.ndarray:
        """As `price` gives them, with NaN for an option that cannot be priced."""
        return np.asarray(price_or_nan(self.options, model, solver), float)

    def traced_prices(self, model: OneAsset, solver: Solver | None) -> Array | None:
        """The prices under a fitted model, if its spot, rates or dividends came from a model that is being traced."""
        return price_or_nan(self.options, model, solver) if is_traced(model) else None

    def rows_with_vols(self) -> np.ndarray:
        """The positions of the quotes that `has_vol`, in order of expiry and then of strike."""
        rows = np.flatnonzero(self.has_vol)
        if not rows.size:
            raise ValueError("no quote has an implied vol; see the statuses that implied_vol gives")
        return rows[np.lexsort((self.strike[rows], self.expiry[rows]))]

    @property
    def vols(self) -> np.ndarray:
        return black_vols(self.market, self.strike, self.expiry, self.is_call, self.price)

    @property
    def has_vol(self) -> np.ndarray:
        """Which usable quotes lie between the prices at no vol and at the greatest."""
        found, chain = np.zeros(len(self.price), bool), self.select(np.flatnonzero(self.weights > 0))
        payoff = np.where(chain.is_call, 1, -1) * (float(chain.market.spot) - chain.strike)
        exercised = chain.american & (chain.price <= payoff + 4 * np.finfo(chain.dtype).eps * chain.strike)
        found[self.weights > 0] = (chain.vols < MAX_VOL) & ~exercised
        return found


def read_chain(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None,
    bid: ArrayLike | None,
    ask: ArrayLike | None,
    weights: ArrayLike | None,
    usual_half_spread: float | None = None,
) -> Chain:
    """Check the input. Real chains hold missing, crossed and expired quotes, so those are left out, not refused."""
    if type(contract) is not Vanilla or not isinstance(model, OneAsset):
        raise TypeError(
            f"a chain needs a Vanilla and a model of one asset, got {type(contract).__name__} and "
            f"{type(model).__name__}; fit anything else with calibrate"
        )
    if is_traced(contract):
        raise TypeError("a fit has derivatives in its quotes and its model, but none in the options' own terms")
    market, price, bid, ask, weights = values_of((without_vol(model), price, bid, ask, weights))
    shape = contract.shape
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

    strike, expiry = (np.broadcast_to(np.asarray(x, float), shape) for x in (contract.strike, contract.expiry))
    usable = (strike > 0) & (expiry > 0) & np.isfinite(strike + expiry)
    if bid is not None and ask is not None:
        bid, ask = quote_column("bid", bid, shape), quote_column("ask", ask, shape)
        usable &= (bid <= ask) & (ask > 0)
    weights = np.where(usable, quote_column("weights", 1.0 if weights is None else weights, shape), 0)
    quotes = read_quotes(shape, Quoted(price, bid, ask, weights))
    used = quotes.scale > 0
    unit = 1.0 if bid is not None else usual_half_spread or _USUAL_HALF_SPREAD * float(market.spot)
    half_spread = unit * np.sqrt(np.where(used, weights, np.nan)) / np.where(used, quotes.scale, 1)
    columns = strike, expiry, contract.is_call, contract.american, quotes.price, half_spread, np.where(used, weights, 0)
    options = _select(contract, np.arange(used.size))
    return Chain(market, options, *(np.broadcast_to(column, shape).ravel() for column in columns))


def one_market(model: OneAsset) -> OneAsset:
    """The model with a spot, rate or yield that is repeated for every option given once, as a table's rows have it."""
    fields = {name: getattr(model, name, None) for name in ("spot", "rate", "dividend_yield")}
    repeated = {name: x.flat[0] for name, x in fields.items() if isinstance(x, np.ndarray) and np.unique(x).size == 1}
    return model.replace(**repeated) if repeated else model


def forward(market: OneAsset, times: np.ndarray) -> np.ndarray:
    """The asset's forward price for delivery at each of a vector of times."""
    market, later = cast_to(market, None if is_traced(market) else float), cast(Array, times)
    whole = market.spot * present_values.discount(market.dividend_yield, later)
    prepaid = namespace(market).maximum(present_values.prepaid_forward(market, later), _LEAST_FORWARD * whole)
    return prepaid / present_values.discount(market.rate, later)


def discount(market: OneAsset, times: np.ndarray) -> np.ndarray:
    return np.asarray(present_values.discount(jax.tree.map(np.asarray, market.rate), cast(Array, times)))


def black_vols(
    market: OneAsset, strike: np.ndarray, expiry: np.ndarray, is_call: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """The implied vols of European options, or NaN for a price without one."""
    level = forward(market, expiry)
    values = prices / (level * discount(market, expiry)) - black.intrinsic(strike / level, is_call)
    return black.deviation(strike / level, values) / np.sqrt(expiry)


def _select(contract: Vanilla, rows: np.ndarray) -> Vanilla:
    """The options at these flat positions."""
    leaves = []
    for entry in contract.entries():
        own = np.shape(entry.value)[len(entry.batch_shape) :]
        whole = np.broadcast_to(entry.value, contract.shape + own).reshape(-1, *own)
        leaves.append(whole[rows] if entry.batch_shape or entry.name == "strike" else entry.value)
    return jax.tree.unflatten(jax.tree.structure(contract), leaves)
