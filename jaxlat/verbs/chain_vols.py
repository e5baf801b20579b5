"""Implied vols of a chain on the lattice, from a few rollbacks that its strikes share.

Doubling the spot, the strike and the cash dividends doubles the price, and one rollback serves many spots. So a
rollback at one strike prices its neighbours too, but for the dividends' share of the strike, in which the price is
smooth. A run of neighbouring strikes is priced at a few such shares and vols. Polynomials through those prices, less
Black's, then stand in for the solver: a plane through three to place the vols, and a surface through nine to find them.

On a chain of 972 quotes this errs by 1e-4 in price. The fits' simpler `Sample` of strikes errs by 3e-2.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from jaxlat.batching import TILE, number_alike
from jaxlat.contracts import Contract, Vanilla
from jaxlat.features import Term
from jaxlat.models import Dividends, Flat, Model, discount
from jaxlat.numerics import black_on_host as black
from jaxlat.numerics import pick
from jaxlat.record import due_by
from jaxlat.solvers import Auto, Solver
from jaxlat.solvers.analytic import present_values
from jaxlat.solvers.lattice.solver import NEARLY_USUAL
from jaxlat.solvers.timeline import pays_in_life
from jaxlat.verbs import driver
from jaxlat.verbs.price import prices_of

_FEWEST = 8
"""The quotes that make a run worth its rollbacks."""
_WIDEST = 0.23
"""Of a run, in log strike."""
_DEVIATIONS = 2 * 4 * (NEARLY_USUAL - 1)
"""Nor does it span more of these, so that the usual nodes, over 4 of them either side, can hold all its spots."""
_VOL_RATIO = 1.6
"""The most that a run's first guesses may differ."""
_PASSES = (((2, 1), 1.0, 1.2), ((5, 3, 1), 0.995, 1.005))
"""For each power of the vol, how many of the share; and how far below and above the guesses the vols reach.

The vols lie in a strip along the smile, which is far longer than it is wide. The first guess is low for an American.
"""
_OF_VOL, _OF_SPOT, _OF_TIME_VALUE = 3e-5, 5e-7, 0.05
"""The last terms may be worth the first two shares together, about the lattice's own error. A quote that cannot
afford that, by the third share, is searched for."""
_TRUSTED_REACH, _SEARCHED_REACH = 1.1, 0.15
"""Outside its vols a polynomial is believed to this many half widths from the middle, and followed by this share."""
_NEWTON_STEPS = 3
_ROWS = (0, 0.85, -0.85)
"""Where the rows of rollbacks lie across a strip: the longest in the middle."""

Rows = Callable[[NDArray], tuple[Vanilla, Flat]]
"""The options at these positions of the batch."""


class Guesses(NamedTuple):
    rows: NDArray
    vols: NDArray
    settled: NDArray
    """Where the vol needs no further search."""
    allowance: NDArray
    """Elsewhere, by how much a price may miss the quote and yet end the search."""


def applies(contract: Contract, model: Model, solver: Solver) -> bool:
    """A solver that is named, or asked for all its digits, is searched to the last of them."""
    terms = model.features()
    on_lattice = Term.CASH_DIVIDENDS in terms or (Term.ESCROWED_DIVIDENDS in terms and contract.european is not True)
    is_chain = type(contract) is Vanilla and np.size(contract.strike) >= 2 * _FEWEST
    return is_chain and on_lattice and solver in (Auto("fast"), Auto("standard"))


@np.errstate(all="ignore")
def solve(options: Rows, series: NDArray, quotes: NDArray, floors: NDArray, solver: Solver) -> Guesses:
    """Vols for those quotes that lie in runs.

    Options of one `series` differ only in their strikes, and -1 marks those to leave out. `floors` are the prices at
    vol 0.
    """
    contract, model = options(np.arange(len(quotes)))
    everything = _Black.of(contract, model)
    rough = everything.vol(quotes - floors)
    usable = (series >= 0) & np.isfinite(rough) & pays_in_life(contract, model)
    series = number_alike([series, *_exercised_when_deep(contract, model)], len(series))
    runs = _runs(np.where(usable, series, -1), everything, rough)
    if not len(runs):
        return Guesses(*(np.zeros(0, dtype) for dtype in (int, float, bool, float)))
    own, vol, quote = pick(everything, runs), rough[runs], quotes[runs]
    for powers, below, above in _PASSES:
        strip = _Strip.around(own.strike, vol, below, above)
        vols, (terms, doubt) = strip.vols(strip.place(own.strike)), _fit(options, runs, own, strip, powers, solver)
        vol, miss = _root(own, terms, vols, quote, vol)
    tolerance, time_value = _OF_VOL * vol * own.vega(vol) + _OF_SPOT * own.spot, quote - floors[runs]
    found = abs(miss) < tolerance / 100
    settled = (doubt < tolerance) & (tolerance < _OF_TIME_VALUE * time_value) & (abs(vols.place(vol)) < _TRUSTED_REACH)
    return Guesses(runs[found], vol[found], settled[found], tolerance[found])


class _Black(NamedTuple):
    """The European options, with their dividends set aside from the spot."""

    spot: NDArray
    strike: NDArray
    is_call: NDArray
    root_time: NDArray
    asset: NDArray
    cash: NDArray

    @classmethod
    def of(cls, contract: Vanilla, model: Flat) -> "_Black":
        terms = model.spot, contract.strike, contract.is_call, contract.expiry**0.5, *present_values(contract, model)
        return cls(*np.broadcast_arrays(*terms))

    def price(self, vol: NDArray) -> NDArray:
        strike = self.cash / self.asset
        return self.asset * (black.intrinsic(strike, self.is_call) + black.time_value(strike, vol * self.root_time))

    def vega(self, vol: NDArray) -> NDArray:
        return self.asset * self.root_time * black.slopes(self.cash / self.asset, vol * self.root_time, self.is_call)[1]

    def vol(self, time_value: NDArray) -> NDArray:
        return black.deviation(self.cash / self.asset, time_value / self.asset, halvings=14) / self.root_time


class _Interval(NamedTuple):
    low: NDArray
    high: NDArray

    @property
    def half(self) -> NDArray:
        return (self.high - self.low) / 2

    def at(self, place: NDArray) -> NDArray:
        return self.low + (place + 1) * self.half

    def place(self, value: NDArray) -> NDArray:
        """From -1 to 1."""
        return (value - self.low) / self.half - 1


class _Strip(NamedTuple):
    """For each run, the dividends' shares of a strike that it spans, and at each share the vols."""

    shares: _Interval
    skew: NDArray
    middle_vols: _Interval

    @classmethod
    def around(cls, strikes: NDArray, vols: NDArray, below: float, above: float) -> "_Strip":
        shares = _Interval(0.999 / strikes[:, -1:], 1.001 / strikes[:, :1])  # with room, should all strikes be one
        places = shares.place(1 / strikes)
        offsets = places - places.mean(1, keepdims=True)
        skew = (offsets * np.log(vols)).sum(1, keepdims=True) / ((offsets**2).sum(1, keepdims=True) + 0.01)
        level = vols * np.exp(-skew * places)
        return cls(shares, skew, _Interval(below * level.min(1, keepdims=True), above * level.max(1, keepdims=True)))

    def place(self, strikes: NDArray) -> NDArray:
        return self.shares.place(1 / strikes)

    def vols(self, place: NDArray) -> _Interval:
        return _Interval(*(end * np.exp(self.skew * place) for end in self.middle_vols))


def _exercised_when_deep(contract: Vanilla, model: Flat) -> Iterator[Array]:
    """For each ex-date, whether a call far in the money is exercised then. Where that changes, prices have a kink."""
    dividends = cast(Dividends, model.dividends)
    times, cash, expiry = np.broadcast_arrays(dividends.times, cast(Array, dividends.cash), contract.expiry[..., None])
    order, due = np.argsort(-times, axis=-1), due_by(cast(Array, times), cast(Array, expiry))
    columns = (np.take_along_axis(np.where(due, x, y), order, -1).T for x, y in ((times, expiry), (cash, 0)))
    cost = contract.strike * discount(model.rate, contract.expiry)  # today's value of all that the holder gives up
    for time, amount in zip(*columns, strict=True):
        now, waiting = contract.strike * discount(model.rate, time), cost + amount * discount(model.rate, time)
        cost = np.minimum(now, waiting)
        yield contract.is_call & contract.american & (now < waiting)


def _runs(series: NDArray, options: _Black, vols: NDArray) -> NDArray:
    """A row of positions for each run, which repeats its last option where it has no more."""
    order = np.flatnonzero((series >= 0) & (np.bincount(series + 1)[series + 1] >= _FEWEST))
    order = order[np.lexsort((options.strike[order], series[order]))]
    runs, start, ends = [], 0, np.cumsum(np.bincount(series[order]))
    while start + _FEWEST <= len(order):
        rows = order[start : start + TILE]
        least, most = np.minimum.accumulate(vols[rows]), np.maximum.accumulate(vols[rows])
        widest = np.minimum(_WIDEST, _DEVIATIONS * least * options.root_time[rows[0]])
        near = np.log(options.strike[rows] / options.strike[rows[0]]) <= widest
        left = ends[series[rows[0]]] - start
        count = min(left, np.cumprod(near & (most <= _VOL_RATIO * least)).sum())
        if count >= _FEWEST:
            count = max(math.ceil(left / math.ceil(left / count)), _FEWEST)  # equal runs leave no stub
            runs.append(rows[np.minimum(np.arange(TILE), count - 1)])
        start += count if count >= _FEWEST else 1
    return np.array(runs)


def _root(own: _Black, terms: NDArray, vols: _Interval, quote: NDArray, vol: NDArray) -> list[NDArray]:
    """Where Black's price and the terms meet the quote, by Newton's method, and the miss before the last step."""
    slopes = chebyshev.chebder(terms) / vols.half[None]
    limits = (1 - _SEARCHED_REACH) * vols.low, (1 + _SEARCHED_REACH) * vols.high
    for _ in range(_NEWTON_STEPS):
        gap, slope = (chebyshev.chebval(vols.place(vol), x, tensor=False) for x in (terms, slopes))
        miss = own.price(vol) + gap - quote
        vol = np.clip(vol - np.nan_to_num(miss / (own.vega(vol) + slope)), *limits)
    return [vol, miss]


@functools.cache
def _nodes(powers: tuple[int, ...]) -> tuple[NDArray, NDArray, NDArray]:
    """Rows of Chebyshev points along a strip, and the array that takes the values there to the polynomial's terms."""
    x, y = np.concatenate([chebyshev.chebpts1(count) for count in powers]), np.repeat(_ROWS[: len(powers)], powers)
    kept = np.arange(powers[0])[:, None] < np.array(powers)
    to_terms = np.zeros((*kept.shape, len(x)))
    basis = np.asarray(chebyshev.chebvander2d(x, y, [size - 1 for size in kept.shape]), float)
    to_terms[kept] = np.linalg.inv(basis[:, kept.ravel()])
    return x, y, to_terms


def _fit(
    options: Rows, runs: NDArray, own: _Black, strip: _Strip, powers: tuple[int, ...], solver: Solver
) -> list[NDArray]:
    """For each option, the Chebyshev terms in the vol of its price less Black's, and the size of the last terms."""
    x, y, to_terms = _nodes(powers)
    run = np.arange(len(runs)).repeat(len(x))
    strike, vol = 1 / strip.shares.at(x).reshape(-1, 1), strip.vols(x).at(y).reshape(-1, 1)
    scale, dtype = own.strike[run] / strike, own.spot.dtype

    contract, model = options(runs[run, :1])
    contract = contract.with_fields(strike=strike.astype(dtype))
    model = model.with_fields(spot=(own.spot[run] / scale).astype(dtype), vol=vol.astype(dtype))
    prices = _shared_prices(contract, model, solver)
    gaps = (scale * (prices - _Black.of(contract, model).price(vol))).reshape(len(runs), len(x), TILE)
    terms = np.tensordot(to_terms, gaps, (2, 1))

    # A price is not smooth in the vol at which the option comes to be exercised today.
    exercised = (contract.american & (prices <= contract.gain(model.spot))).reshape(gaps.shape).any(axis=1)
    # The error is under the last terms. Those may vanish by chance, so one before counts too.
    last = sum(abs(terms[count - 1, j]) for j, count in enumerate(powers)) + abs(terms[powers[0] - 2, 0]) / 8
    doubt = np.where(exercised, np.inf, last)
    return [chebyshev.chebval(strip.place(own.strike)[None], terms, tensor=False), doubt]


def _shared_prices(contract: Vanilla, model: Flat, solver: Solver) -> NDArray:
    """NaN wherever a spot would need a rollback of its own."""
    plan = driver.plan(contract, model, solver)
    sharing = [each for each in plan.solvers if each.sharing()]
    return np.asarray(prices_of(plan.only(sharing))) if sharing else np.full(plan.route.shape, np.nan)
