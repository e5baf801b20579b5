"""Market quotes as a fit sees them: a price for each option, and how much an error in it counts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlat.fields import to_numbers
from jaxlat.solvers.plan import describe
from jaxlat.status import Violation


class Quotes(NamedTuple):
    price: np.ndarray
    scale: np.ndarray
    """An error is multiplied by this before it is squared. It is 0 for a quote that is left out."""


def read_quotes(
    shape: tuple[int, ...],
    price: ArrayLike | None,
    bid: ArrayLike | None,
    ask: ArrayLike | None,
    weights: ArrayLike | None,
) -> Quotes:
    """Check the quotes on a batch of this shape. One with a NaN anywhere, or a weight of 0, is left out."""
    if (bid is None) != (ask is None):
        raise ValueError("give both bid and ask, or neither")
    if price is None and bid is None:
        raise ValueError("give the quotes to fit: price, or bid and ask")
    given = {"price": price, "bid": bid, "ask": ask, "weights": 1.0 if weights is None else weights}
    columns = {name: quote_column(name, value, shape) for name, value in given.items() if value is not None}
    weights = columns["weights"]
    used = (weights != 0) & ~np.isnan(list(columns.values())).any(axis=0)
    violations = [Violation(name, x, np.isinf(x), "must be finite") for name, x in columns.items()]
    violations.append(Violation("weights", weights, weights < 0, "must not be negative"))
    if bid is not None:
        violations.append(
            Violation(
                "bid",
                columns["bid"],
                columns["bid"] > columns["ask"],
                "must not be above ask (leave the quote out with a NaN)",
            )
        )
    for violation in violations:
        if (bad := violation.bad & used).any():
            raise ValueError(describe(violation._replace(bad=bad)))
    if not used.any():
        raise ValueError("there is no quote to fit: each is NaN or has a weight of 0")

    scale = np.sqrt(np.where(used, weights, 0))
    if bid is None:
        return Quotes(columns["price"], scale)
    bid, ask = (np.where(np.isinf(columns[side]), np.nan, columns[side]) for side in ("bid", "ask"))
    spread = np.where(used, ask - bid, 0)
    tightest = spread[spread > 0].min() if spread.any() else 2.0  # stands in where the market is locked
    return Quotes(columns.get("price", (bid + ask) / 2), scale * 2 / np.maximum(spread, tightest))


def quote_column(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(to_numbers(name, value), float)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, but the options have shape {shape}") from None
