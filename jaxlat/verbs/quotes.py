"""Market quotes as a fit sees them: a price for each option, and how much an error in it counts."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxlat.contracts import Contract
from jaxlat.fields import MAX_VOL, to_numbers
from jaxlat.models import Model
from jaxlat.numerics import is_traced
from jaxlat.quote_risk import Quoted
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import describe
from jaxlat.status import Status, Violation
from jaxlat.verbs.implied_vol import implied_vol


class Quotes(NamedTuple):
    price: NDArray
    scale: NDArray
    """An error is multiplied by this before it is squared. It is 0 for a quote that is left out."""
    weights: NDArray


def read_quotes(shape: tuple[int, ...], quoted: Quoted) -> Quotes:
    """Check the quotes on a batch of this shape. One with a NaN anywhere, or a weight of 0, is left out."""
    columns = {name: quote_column(name, x, shape) for name, x in quoted._asdict().items() if x is not None}
    if ("bid" in columns) != ("ask" in columns):
        raise ValueError("give both bid and ask, or neither")
    if "price" not in columns and "bid" not in columns:
        raise ValueError("give the quotes to fit: price, or bid and ask")
    weights = columns.setdefault("weights", np.ones(shape))
    used = (weights != 0) & ~np.isnan(list(columns.values())).any(axis=0)
    rules = [(name, np.isinf(x), "must be finite") for name, x in columns.items()]
    rules.append(("weights", weights < 0, "must not be negative"))
    if "bid" in columns:
        rules.append(("bid", columns["bid"] > columns["ask"], "must not be above ask (leave the quote out with a NaN)"))
    for name, bad, requirement in rules:
        if (bad & used).any():
            raise ValueError(describe(Violation(name, columns[name], bad & used, requirement)))
    if not used.any():
        raise ValueError("there is no quote to fit: each is NaN or has a weight of 0")

    scale = np.sqrt(np.where(used, weights, 0))
    if "bid" not in columns:
        return Quotes(columns["price"], scale, weights)
    bid, ask = (np.where(np.isinf(columns[side]), np.nan, columns[side]) for side in ("bid", "ask"))
    spread = np.where(used, ask - bid, 0)
    tightest = spread[spread > 0].min() if spread.any() else 2.0  # stands in where the market is locked
    return Quotes(columns.get("price", (bid + ask) / 2), scale * 2 / np.maximum(spread, tightest), weights)


def check_errors(errors: str) -> None:
    if errors not in ("price", "vol"):
        raise ValueError(f"errors must be 'price' or 'vol', got {errors!r}")


def vols_or_limits(contract: Contract, model: Model, prices: ArrayLike, solver: Solver | None) -> Array:
    """Implied vols, with 0 or the greatest vol for a price that is too low or too high to have one."""
    vol, status = implied_vol(contract, model, prices, solver)
    too_low = (status == Status.BELOW_LOWER_BOUND) | (status == Status.NOT_IDENTIFIABLE)
    return jnp.where(too_low, 0, jnp.where(status == Status.ABOVE_UPPER_BOUND, MAX_VOL, vol))


def in_vols(contract: Contract, model: Model, for_spreads: Model, quoted: Quoted, solver: Solver | None) -> Quoted:
    """The quotes as implied vols, with NaN for one whose price has none."""
    price, bid, ask = (None if x is None else to_numbers("quotes", x) for x in quoted[:3])
    if bid is not None and ask is not None:
        price = (bid + ask) / 2 if price is None else price
        bid, ask = (vols_or_limits(contract, for_spreads, side, solver) for side in (bid, ask))
        ask = jnp.maximum(bid, ask)  # whatever the search's rounding
    vols, status = implied_vol(contract, model, cast(Array, price), solver)
    if not is_traced(status) and not np.any(status == Status.OK):
        raise ValueError("errors='vol' needs quotes that have implied vols; see the statuses that implied_vol gives")
    return Quoted(vols, bid, ask, quoted.weights)


def quote_column(name: str, value: ArrayLike, shape: tuple[int, ...]) -> NDArray:
    array = np.asarray(to_numbers(name, value), float)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, but the options have shape {shape}") from None
