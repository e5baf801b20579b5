"""The forward at each expiry, from American calls and puts.

Put-call parity does not hold under early exercise. What does hold is that the call and the put at one strike
share a vol, so the fit finds the carry at which they do. It steers by the slopes of European options.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.fits.chain import Chain, discount, forward, read_chain
from jaxlat.fits.descent import Point, descend
from jaxlat.models import BlackScholes, Curve, OneAsset
from jaxlat.numerics import black_on_host as black
from jaxlat.solvers import Solver
from jaxlat.verbs.calibrate import Calibration, History, Progress

_YIELD_JUMP = 0.1
_CASH_CHANGE = 0.01
"""A jump in the yield, or a change in a dividend as a share of the spot, that costs as much as missing one quote by
half its spread. These weak penalties settle what the quotes leave open."""
_LEAST_VOL = 1e-3
_BUMP = 1e-6


class Forwards(NamedTuple):
    """What `forwards` returns: a forward for each expiry, and a model that has them."""

    expiries: np.ndarray
    """Those at which some strike has both a call and a put, in rising order."""
    forwards: np.ndarray
    model: OneAsset
    """The model given, with the fitted yield or dividends, and spot."""
    converged: bool
    calibration: Calibration[dict[str, np.ndarray], BlackScholes]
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
    callback: Callable[[Progress[dict[str, np.ndarray]]], object] | None = None,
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
    pair = _Pairs(chain.select(_nearest_pairs(chain, pairs).ravel()), fit, fit_spot, solver)
    history = History(pair.params, callback, max_iterations)

    start = descend(pair.as_european, pair.start, pair.bounds, pair.longest, 1e-6, lambda *_: None)
    with history.until_stopped():
        history.report(start, pair.as_quoted(start).loss)
        descend(pair.as_quoted, start, pair.bounds, pair.longest, 1e-3, history.report)
    fitted = pair.build(history.x)
    result = history.result(fitted, (pair.prices(history.x) - pair.chain.price).reshape(2, -1))
    values = forward(fitted, pair.expiries)
    return Forwards(pair.expiries, values, model.replace(**pair.carry(history.x)), result.converged, result)


class _Pairs:
    """Calls and then their puts. The parameters are a vol for each pair, the carry, and the spot if it is fitted."""

    def __init__(self, chain: Chain, fit: str, fit_spot: bool, solver: Solver | None) -> None:
        self.chain, self.fit_spot, self.solver, self.dtype = chain, fit_spot, solver, chain.dtype
        self.count, self.expiries, spot = len(chain.price) // 2, np.unique(chain.expiry), float(chain.market.spot)
        self.dividends = chain.market.dividends if fit == "dividends" else None
        if fit == "borrow":
            carry, least = np.zeros_like(self.expiries), -np.inf
            penalty = np.diff(np.eye(len(carry)), axis=0) / _YIELD_JUMP
        elif self.dividends is not None and self.dividends.cash is not None:
            carry, least = np.asarray(self.dividends.cash, float), 0.0
            penalty = np.eye(len(carry)) / (_CASH_CHANGE * spot)
        else:
            raise ValueError("fit='dividends' needs the dates: give the model Dividends(times=..., cash=<guesses>)")
        self.carried = slice(self.count, self.count + len(carry))
        self.penalty = np.pad(penalty, ((0, 0), (self.count, int(fit_spot))))

        # A call's and a put's vols err in opposite directions when the forward is wrong.
        vols = np.nan_to_num(chain.vols, nan=0.1).reshape(2, -1).mean(axis=0)
        self.start = np.concatenate([np.clip(vols, _LEAST_VOL, MAX_VOL), carry, [spot] * fit_spot])
        sizes = self.count, len(carry), int(fit_spot)
        self.bounds = np.repeat([_LEAST_VOL, least, spot / 100], sizes), np.repeat([MAX_VOL, np.inf, np.inf], sizes)
        self.longest = np.repeat([0.5, np.inf, spot / 4], sizes)
        self._priced: dict[bytes, np.ndarray] = {}

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        x = x.astype(self.dtype)
        return {"vols": x[: self.count], "carry": x[self.carried]} | ({"spot": x[-1]} if self.fit_spot else {})

    def carry(self, x: np.ndarray, dtype: np.dtype | type | None = None) -> dict[str, object]:
        """The fields of the model that set the forwards."""
        x, expiries = (each.astype(dtype or self.dtype) for each in (x, self.expiries))
        fields = {"spot": x[-1]} if self.fit_spot else {}
        if self.dividends is None:
            return fields | {"dividend_yield": Curve(times=expiries, values=x[self.carried])}
        return fields | {"dividends": self.dividends.replace(cash=x[self.carried])}

    def build(self, x: np.ndarray) -> BlackScholes:
        return self.chain.market.replace(vol=self.params(x)["vols"], **self.carry(x))

    def prices(self, x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in self._priced:
            model = self.build(x).replace(vol=np.tile(self.params(x)["vols"], 2))
            self._priced[key] = self.chain.prices(model, self.solver)
        return self._priced[key]

    def as_quoted(self, x: np.ndarray) -> Point:
        return self._point(x, self.prices(x))

    def as_european(self, x: np.ndarray) -> Point:
        chain, level = self.chain, self._forwards(x)
        strike = chain.strike / level
        value = black.intrinsic(strike, chain.is_call) + black.time_value(strike, self._deviations(x))
        return self._point(x, discount(chain.market, chain.expiry) * level * value)

    def _forwards(self, x: np.ndarray) -> np.ndarray:
        return forward(self.chain.market.with_fields(**self.carry(x, float)), self.chain.expiry)

    def _deviations(self, x: np.ndarray) -> np.ndarray:
        return np.tile(x[: self.count], 2) * np.sqrt(self.chain.expiry)

    def _point(self, x: np.ndarray, prices: np.ndarray) -> Point:
        chain = self.chain
        scale = np.sqrt(chain.weights) / chain.half_spread
        residuals = np.concatenate([scale * (prices - chain.price), self.penalty @ (x - self.start)])

        def linearise() -> tuple[np.ndarray, np.ndarray]:
            level = self._forwards(x)
            delta, vega = black.slopes(chain.strike / level, self._deviations(x), chain.is_call)
            in_vols = np.tile(np.eye(self.count), (2, 1)) * (vega * level * np.sqrt(chain.expiry))[:, None]
            in_carry = [
                delta * (self._forwards(x + _BUMP * unit) - level) / _BUMP for unit in np.eye(len(x))[self.count :]
            ]
            slopes = np.column_stack([in_vols, *in_carry]) * (scale * discount(chain.market, chain.expiry))[:, None]
            jacobian = np.vstack([slopes, self.penalty])
            return jacobian.T @ jacobian, jacobian.T @ residuals

        return Point(residuals @ residuals, linearise)


def _nearest_pairs(chain: Chain, count: int) -> np.ndarray:
    """Positions in the chain: a row of calls, and a row of the puts with the same expiry and strike."""
    strike, expiry, is_call = chain.strike.tolist(), chain.expiry.tolist(), chain.is_call.tolist()
    usable = np.flatnonzero((chain.weights > 0) & (chain.price > 0)).tolist()
    calls, puts = ({(expiry[i], strike[i]): i for i in usable if is_call[i] == side} for side in (True, False))
    spot = float(chain.market.spot)
    chosen: dict[float, list[tuple[int, int]]] = {}
    for key in sorted(calls.keys() & puts.keys(), key=lambda key: (key[0], abs(key[1] - spot), key[1])):
        chosen.setdefault(key[0], []).append((calls[key], puts[key]))
    if not chosen:
        raise ValueError("a forward needs a call and a put quoted at one strike and expiry, and there is no such pair")
    return np.array([pair for nearest in chosen.values() for pair in nearest[:count]]).T
