"""The forward at each expiry, from American calls and puts.

Put-call parity does not hold under early exercise. What does hold is that the call and the put at one strike
share a vol, so the fit finds the carry at which they do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.fits.chain import Chain, read_chain
from jaxlat.models import Curve, OneAsset
from jaxlat.numerics.arrays import Numeric
from jaxlat.solvers import Solver
from jaxlat.verbs.calibrate import Calibration, Progress, calibrate
from jaxlat.verbs.implied_vol import implied_vol
from jaxlat.verbs.vol_search import discount, prepaid_forward

_YIELD_JUMP = 0.1
_CASH_CHANGE = 0.01
"""A jump in the yield, or a change in a dividend as a share of the spot, that costs as much as missing one quote by
half its spread. These weak penalties settle what the quotes leave open."""


class Forwards(NamedTuple):
    expiries: np.ndarray
    """Those at which some strike has both a call and a put, in rising order."""
    forwards: np.ndarray
    model: Any
    """The model given, with the fitted yield or dividends, and spot."""
    converged: bool
    calibration: Calibration
    """The fit to the pairs used: its residuals have a row of calls and a row of puts."""


def forwards(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    fit: str = "borrow",
    fit_spot: bool = False,
    pairs: int = 4,
    callback: Callable[[Progress], Any] | None = None,
    max_iterations: int = 50,
) -> Forwards:
    """Fit the forward at each expiry to the calls and puts nearest the money.

    Args:
        model: gives the spot, the rate and any known dividends. Its vol is not used.
        fit: "borrow" replaces `dividend_yield` by a `Curve` with a knot at each expiry. "dividends" fits the
            cash amounts of `model.dividends`, on their dates.
        fit_spot: fit the spot too, for when it was not taken at the same moment as the quotes.
        pairs: how many strikes to use at each expiry.

    The other arguments are those of `calibrate`.
    """
    if fit not in ("borrow", "dividends"):
        raise ValueError(f"fit must be 'borrow' or 'dividends', got {fit!r}")
    if not isinstance(pairs, int | np.integer) or pairs < 1:
        raise ValueError(f"pairs must be a positive integer, got {pairs!r}")
    chain = read_chain(contract, model, price, bid, ask, weights)
    market, spot = chain.market, float(chain.market.spot)
    if fit == "dividends" and (market.dividends is None or market.dividends.cash is None):
        raise ValueError("fit='dividends' needs the dates: give the model Dividends(times=..., cash=<first guesses>)")

    rows = _nearest_pairs(chain, pairs)
    options = _select(contract, rows)
    quotes, expiries = chain.price.ravel()[rows], np.unique(chain.expiry.ravel()[rows])

    def carry(params: dict[str, Any]) -> dict[str, Any]:
        fields = {"spot": params["spot"]} if fit_spot else {}
        if fit == "borrow":
            return fields | {"dividend_yield": Curve(times=expiries, values=params["carry"])}
        return fields | {"dividends": market.dividends.replace(cash=params["carry"])}

    def penalty(params: dict[str, Any]) -> Numeric:
        if fit == "borrow":
            return jnp.diff(params["carry"]) / _YIELD_JUMP
        return (params["carry"] - market.dividends.cash) / (_CASH_CHANGE * spot)

    # A call's and a put's vols err in opposite directions when the forward is wrong.
    vols = np.nan_to_num(np.asarray(implied_vol(options, market, quotes, solver).vol), nan=0.1).mean(axis=0)
    initial = {"vols": vols, "carry": np.zeros_like(expiries) if fit == "borrow" else market.dividends.cash}
    lower, upper = {"vols": 0, "carry": None if fit == "borrow" else 0}, {"vols": MAX_VOL, "carry": None}
    if fit_spot:
        initial["spot"], lower["spot"], upper["spot"] = vols.dtype.type(spot), 0, None
    result = calibrate(
        lambda params: market.replace(vol=params["vols"], **carry(params)),
        initial,
        options,
        quotes,
        solver,
        weights=chain.weights.ravel()[rows],
        bounds=(lower, upper),
        penalty=penalty,
        callback=callback,
        max_iterations=max_iterations,
        tolerance=1e-6,
    )
    fitted = carry(jax.tree.map(np.asarray, result.params))
    values = jax.jit(jax.vmap(_forward, (None, 0)))(market.replace(**fitted), expiries)
    return Forwards(expiries, np.asarray(values), model.replace(**fitted), result.converged, result)


def _forward(market: Any, expiry: jax.Array) -> jax.Array:
    return prepaid_forward(market, expiry) / discount(market.rate, expiry)


def _nearest_pairs(chain: Chain, count: int) -> np.ndarray:
    """Flat positions in the chain: a row of calls, and a row of the puts with the same expiry and strike."""
    strike, expiry, is_call = chain.strike.ravel(), chain.expiry.ravel(), chain.is_call.ravel()
    usable = np.flatnonzero((chain.weights > 0) & (chain.price > 0)).tolist()
    calls, puts = ({(expiry[i], strike[i]): i for i in usable if is_call[i] == side} for side in (True, False))
    spot = float(chain.market.spot)
    chosen: dict[float, list[tuple[int, int]]] = {}
    for key in sorted(calls.keys() & puts.keys(), key=lambda key: (key[0], abs(key[1] - spot), key[1])):
        chosen.setdefault(key[0], []).append((calls[key], puts[key]))
    if not chosen:
        raise ValueError("a forward needs a call and a put quoted at one strike and expiry, and there is no such pair")
    return np.array([pair for nearest in chosen.values() for pair in nearest[:count]]).T


def _select(contract: Vanilla, rows: np.ndarray) -> Vanilla:
    """The options at these flat positions."""
    leaves = []
    for entry in contract.entries():
        own = np.shape(entry.value)[len(entry.batch_shape) :]
        whole = np.broadcast_to(entry.value, contract.shape + own).reshape(-1, *own)
        leaves.append(whole[rows] if entry.batch_shape else entry.value)
    return jax.tree.unflatten(jax.tree.structure(contract), leaves)
