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
from jaxlat.fits.carry import CarryParameters
from jaxlat.fits.chain import Chain, discount, forward, one_market, read_chain
from jaxlat.fits.descent import Point, descend
from jaxlat.models import BlackScholes, OneAsset
from jaxlat.numerics import black_on_host as black
from jaxlat.numerics import is_traced, namespace
from jaxlat.quote_risk import Minimum, Quoted
from jaxlat.solvers import Solver
from jaxlat.verbs.calibrate import Calibration, History, Progress, traced_result

_LEAST_VOL = 1e-3
_PAIRS = 4
_BUMP = 1e-3
"""Of a vol or a yield, or of money as a share of the spot."""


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
    model, quoted = one_market(model), Quoted(price, bid, ask, weights)
    chain = read_chain(contract, model, *quoted)
    if not (used := _nearest_pairs(chain, pairs).ravel()).size:
        raise ValueError("a forward needs a call and a put quoted at one strike and expiry, and there is no such pair")
    pair = _Pairs(chain.select(used), fit, fit_spot, solver)
    history, start = History(pair.params, callback, max_iterations), pair.rough()
    with history.until_stopped():
        history.report(start, pair.as_quoted(start).loss)
        descend(pair.as_quoted, start, pair.bounds, pair.longest, 1e-3, history.report)
    x, expiries = history.x, pair.carry.expiries
    result = history.result(pair.build(x), (pair.prices(x) - pair.chain.price).reshape(2, -1))
    if is_traced(quoted, model):
        given = chain.market.in_market(model)
        values = pair.chain.traced_prices(pair.build(x, given, copies=2), solver)
        x = pair.minimum(x, used).follow(quoted, contract.shape, values)
        result = traced_result(result, x, pair.params(x), pair.build(x, given))
    fitted = model.replace(**pair.fields(x, model))
    return Forwards(expiries, forward(result.model, expiries), fitted, result.converged, result)


def rough_carry(chain: Chain, fit: str, fit_spot: bool) -> tuple[CarryParameters, np.ndarray]:
    """The parameters of the forwards, and their values if the options were European. Without a pair there are none."""
    if not (used := _nearest_pairs(chain, _PAIRS).ravel()).size:
        return CarryParameters(chain.market, np.zeros(0), "given", False), np.zeros(0)
    pair = _Pairs(chain.select(used), fit, fit_spot, None)
    return pair.carry, pair.rough()[pair.count :]


class _Pairs:
    """Calls and then their puts. The parameters are a vol for each pair, and then those of the `CarryParameters`."""

    def __init__(self, chain: Chain, fit: str, fit_spot: bool, solver: Solver | None) -> None:
        self.chain, self.solver, self.dtype, self.count = chain, solver, chain.dtype, len(chain.price) // 2
        self.carry = carry = CarryParameters(chain.market, np.unique(chain.expiry), fit, fit_spot)
        self.penalty = np.pad(carry.penalty, ((0, 0), (self.count, 0)))
        self.scale = np.sqrt(chain.weights) / chain.half_spread

        # A call's and a put's vols err in opposite directions when the forward is wrong.
        vols = np.nan_to_num(chain.vols, nan=0.1).reshape(2, -1).mean(axis=0)
        self.start = np.append(np.clip(vols, _LEAST_VOL, MAX_VOL), carry.start)
        sizes, spot = (self.count, carry.count, int(fit_spot)), float(chain.market.spot)
        self.bounds = np.append([_LEAST_VOL] * self.count, carry.least), np.repeat([MAX_VOL, np.inf, np.inf], sizes)
        self.longest = np.repeat([0.5, np.inf, spot / 4], sizes)
        self.bumps = _BUMP * np.repeat([1, 1 if fit == "borrow" else spot / 10, spot / 10], sizes)
        self._priced: dict[bytes, np.ndarray] = {}

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        x = x.astype(self.dtype)
        return {"vols": x[: self.count]} | self.carry.params(x[self.count :])

    def fields(self, x: np.ndarray, model: OneAsset) -> dict[str, object]:
        return self.carry.fields(x[self.count :].astype(self.dtype), model)

    def build(self, x: np.ndarray, market: BlackScholes | None = None, copies: int = 1) -> BlackScholes:
        market = market or self.chain.market
        return market.replace(vol=namespace(x).tile(self.params(x)["vols"], copies), **self.fields(x, market))

    def prices(self, x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in self._priced:
            self._priced[key] = self.chain.prices(self.build(x, copies=2), self.solver)
        return self._priced[key]

    def rough(self) -> np.ndarray:
        return descend(self.as_european, self.start, self.bounds, self.longest, 1e-6, lambda *_: None)

    def as_quoted(self, x: np.ndarray) -> Point:
        return self._point(x, self.prices(x))

    def as_european(self, x: np.ndarray) -> Point:
        chain, level = self.chain, self.carry.forwards(x[self.count :], self.chain.expiry)
        strike = chain.strike / level
        value = black.intrinsic(strike, chain.is_call) + black.time_value(strike, self._deviations(x))
        return self._point(x, discount(chain.market, chain.expiry) * level * value)

    def minimum(self, x: np.ndarray, rows: np.ndarray) -> Minimum:
        """With the true slopes, by differences. One bump serves all the vols, since each moves only its own pair."""
        chain, is_vol = self.chain, np.arange(len(x)) < self.count
        bumps = self.bumps * np.vstack([is_vol, np.eye(len(x))[self.count :]])
        in_vol, *in_carry = ((self.prices(x + bump) - self.prices(x)) / bump.max() for bump in bumps)
        slopes = np.column_stack([self._own_vol * in_vol[:, None], *in_carry]) / chain.half_spread[:, None]
        curvature = slopes.T @ (chain.weights[:, None] * slopes) + self.penalty.T @ self.penalty
        free, miss = (x > self.bounds[0]) & (x < self.bounds[1]), (self.prices(x) - chain.price) / chain.half_spread
        return Minimum(x, curvature, free, rows, slopes, chain.half_spread, chain.weights, miss)

    @property
    def _own_vol(self) -> np.ndarray:
        return np.tile(np.eye(self.count), (2, 1))

    def _deviations(self, x: np.ndarray) -> np.ndarray:
        return np.tile(x[: self.count], 2) * np.sqrt(self.chain.expiry)

    def _point(self, x: np.ndarray, prices: np.ndarray) -> Point:
        chain = self.chain
        residuals = np.concatenate([self.scale * (prices - chain.price), self.penalty @ (x - self.start)])

        def linearise() -> tuple[np.ndarray, np.ndarray]:
            level = self.carry.forwards(x[self.count :], chain.expiry)
            delta, vega = black.slopes(chain.strike / level, self._deviations(x), chain.is_call)
            in_vols = self._own_vol * (vega * np.sqrt(chain.expiry))[:, None]
            in_carry = delta[:, None] * self.carry.slopes(x[self.count :], chain.expiry)
            unit = self.scale * level * discount(chain.market, chain.expiry)
            jacobian = np.vstack([np.hstack([in_vols, in_carry]) * unit[:, None], self.penalty])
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
    return np.array([pair for nearest in chosen.values() for pair in nearest[:count]], int).T
