"""Heston's five parameters, fitted to American or European quotes.

The search runs on European prices, which the transform gives quickly. Each is lifted by the gap between its true price
and its European one, mostly the early-exercise premium, which changes slowly and is measured again between searches.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fits.chain import Chain, discount, forward, one_market, read_chain
from jaxlat.fits.descent import Point, descend
from jaxlat.fits.ladder import chain_prices
from jaxlat.fits.premiums import Premiums
from jaxlat.models import Heston, OneAsset
from jaxlat.numerics import black_on_host as black
from jaxlat.numerics import is_traced, namespace
from jaxlat.quote_risk import Minimum, Quoted, values_of
from jaxlat.solvers import Auto, Solver
from jaxlat.verbs import driver
from jaxlat.verbs.calibrate import Calibration, History, Progress, traced_result
from jaxlat.verbs.quotes import check_errors, in_vols, vols_or_limits

_RANGES = {
    "variance": (1e-5, 16),
    "long_variance": (1e-5, 16),
    "reversion": (0.01, 100),
    "vol_of_vol": (0.01, 10),
    "correlation": (-0.99, 0.99),
}
_LONGEST_STEP = 0.7
"""In the log of a parameter."""
_SETTLED = 0.1
"""A change in the premiums, in half spreads, that is not worth another search."""
_ROUNDS = 8
_PREMIUM_STEP = 0.03


def heston(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    errors: str = "price",
    callback: Callable[[Progress[dict[str, np.ndarray]]], object] | None = None,
    max_iterations: int = 100,
) -> Calibration[dict[str, np.ndarray], Heston]:
    """Fit a `Heston`, which is the result's `model`. Its `params` are the five parameters, by name.

    Quotes that have no implied vol are left out.

    Args:
        model: gives the spot, the rates, the dividends and any jumps; `forwards` can fit the first three. If it is a
            `Heston`, such as the last fit, the search starts from it, unless the quotes suggest a better start.

    The other arguments are those of `calibrate`.
    """
    check_errors(errors)
    model, quoted = one_market(model), Quoted(price, bid, ask, weights)
    chain = read_chain(contract, model, *quoted)
    used = np.sort(chain.rows_with_vols())
    measured, in_units = chain, quoted
    if errors == "vol":
        in_units = in_vols(contract, model, model, quoted, None)
        measured = read_chain(contract, model, *in_units, usual_half_spread=1.0)
        used = used[measured.weights[used] > 0]
    fit = _Fit(chain.select(used), values_of(model), measured.select(used) if errors == "vol" else None)
    history = History(fit.parameters, callback, max_iterations)
    x = min(fit.starts(), key=lambda x: fit.point(x).loss)
    driver.raise_violations(driver.plan(fit.chain.options, fit.model(x), solver))

    prices = None
    with history.until_stopped():
        history.report(x, fit.point(x).loss)
        for each, tolerance in ((Auto("fast"), 1e-3), (solver, 1e-6)):
            for count in range(_ROUNDS):
                prices = chain_prices(chain.options, fit.model(x), each)
                if fit.set_premiums(x, prices[used], learn=count > 0) < _SETTLED and count:
                    break
                prices = None
                x = descend(fit.point, x, _BOUNDS, _LONGEST_STEP, tolerance, history.report)
        if prices is None:
            history.doubt = "the early-exercise premiums did not settle"
    fitted = fit.model(history.x)
    prices = chain_prices(chain.options, fitted, solver) if prices is None else prices
    history.loss = float(np.sum(fit.weights * fit.misses(prices[used]) ** 2))
    result = history.result(fitted, (prices - chain.price).reshape(contract.shape).astype(chain.dtype))
    if not is_traced(quoted, model):
        return result
    fitted = fitted.in_market(model).replace(jumps=getattr(model, "jumps", None))
    values = fit.chain.traced_prices(fitted, solver)
    if values is not None and errors == "vol":
        values = vols_or_limits(fit.chain.options, fitted, values, None)
    traced = fit.minimum(history.x, used).follow(in_units, contract.shape, values)
    return traced_result(result, traced, fit.parameters(traced), fitted.replace(**fit.parameters(traced)))


def _unbounded(values: ArrayLike) -> np.ndarray:
    """The parameters as the search sees them: in logs, and the correlation's inverse tanh."""
    *positive, correlation = np.clip(values, *np.transpose(list(_RANGES.values())))
    return np.append(np.log(positive), np.arctanh(correlation))


_BOUNDS = _unbounded([low for low, _ in _RANGES.values()]), _unbounded([high for _, high in _RANGES.values()])


class _Fit:
    """The loss as a function of the `_unbounded` parameters."""

    def __init__(self, chain: Chain, given: OneAsset, vols: Chain | None) -> None:
        """`vols` has the same quotes as implied vols, if the errors are to be in those."""
        self.chain, self.given, self.dtype, self.vols = chain, given, chain.dtype, vols
        self.half_spread, self.weights = (vols or chain).half_spread, chain.weights
        blank = Heston(spot=0, variance=0, long_variance=0, reversion=0, vol_of_vol=0, correlation=0)
        self.blank = blank.in_market(chain.market).replace(jumps=getattr(given, "jumps", None))
        self.europeans = chain._replace(options=chain.options.replace(exercise="european"))
        self.premiums = Premiums(chain, len(_RANGES))

    def parameters(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = [*namespace(x).exp(x[:-1]), namespace(x).tanh(x[-1])]
        return {name: value.astype(self.dtype) for name, value in zip(_RANGES, values, strict=True)}

    def model(self, x: np.ndarray) -> Heston:
        return self.blank.replace(**self.parameters(x))

    def starts(self) -> list[np.ndarray]:
        """The first and last at-the-money variances with a skew either way, and the given model if it is one."""
        chain, variances = self.chain, self.chain.vols**2
        distance = abs(np.log(chain.strike / forward(chain.market, chain.expiry)))
        short, long = (np.median(variances[np.lexsort((distance, side * chain.expiry))[:3]]) for side in (1, -1))
        guesses = [[short, long, 2, 3 * np.sqrt(long), correlation] for correlation in (-0.6, 0.3)]
        if isinstance(self.given, Heston) and not self.given.shape:
            guesses.append([float(getattr(self.given, name)) for name in _RANGES])
        return [_unbounded(guess) for guess in guesses if np.isfinite(guess).all()]

    def set_premiums(self, x: np.ndarray, prices: np.ndarray, learn: bool) -> float:
        return self.premiums.learn(x[:, None], prices - self._european(x), updates_slopes=learn)

    def misses(self, prices: np.ndarray) -> np.ndarray:
        """In half spreads. A vol is Black's, once the price has lost the premium that the quote has at its own vol."""
        chain, excess = self.chain, prices - self.chain.price
        if self.vols is None:
            return excess / self.half_spread
        level, root = forward(chain.market, chain.expiry), np.sqrt(chain.expiry)
        strike, unit = chain.strike / level, level * discount(chain.market, chain.expiry)
        value = black.time_value(strike, self.vols.price * root) + excess / unit
        deviation = np.where(value <= 0, 0, black.deviation(strike, value))
        return (deviation / root - self.vols.price) / self.half_spread

    def point(self, x: np.ndarray) -> Point:
        misses = self._misses_at(x)

        def linearise() -> tuple[np.ndarray, np.ndarray]:
            slopes = self._slopes(x, misses, np.finfo(self.dtype).eps ** 0.25)
            return (self.weights * slopes) @ slopes.T, slopes @ (self.weights * misses)

        # A loss in whole vols is so small that the search would take it for 0.
        unit = 1e-6 if self.vols and np.all(self.half_spread == 1) else 1.0
        return Point(float(self.weights @ misses**2), linearise, unit)

    def minimum(self, x: np.ndarray, rows: np.ndarray) -> Minimum:
        """The premiums' slopes are measured for it, since those that steered the search are too rough."""
        moves = _PREMIUM_STEP * np.eye(len(x))
        here, *moved = (
            chain_prices(self.chain.options, self.model(each), Auto("fast")) - self._european(each)
            for each in (x, *(x + moves))
        )
        self.premiums.learn(x[:, None], self._premiums(x))
        self.premiums.slopes = np.nan_to_num(moved - here) / _PREMIUM_STEP

        def slopes(x: np.ndarray) -> np.ndarray:
            return (self._slopes(x, 0, step) + self._slopes(x, 0, -step)) / 2

        step, misses = np.finfo(self.dtype).eps ** 0.2, self._misses_at(x)
        first, shifts = slopes(x), step * np.eye(len(x))
        second = np.array([(slopes(x + each) - slopes(x - each)) @ (self.weights * misses) for each in shifts])
        curvature = (self.weights * first) @ first.T + (second + second.T) / (4 * step)
        free = (x > _BOUNDS[0]) & (x < _BOUNDS[1])
        return Minimum(x, curvature, free, rows, first.T, self.half_spread, self.weights, misses)

    def _misses_at(self, x: np.ndarray) -> np.ndarray:
        return self.misses(self._european(x) + self._premiums(x))

    def _slopes(self, x: np.ndarray, misses: np.ndarray | float, step: float) -> np.ndarray:
        """By differences, which reuse the program for the prices where autodiff would compile another."""
        bumped = x + step * np.eye(len(x))
        return (self.misses(self._european(bumped.T[..., None]) + self._premiums(bumped)) - misses) / step

    def _premiums(self, x: np.ndarray) -> np.ndarray:
        return self.premiums.at(x[..., None])

    def _european(self, x: np.ndarray) -> np.ndarray:
        model = self.model(x)
        return self.europeans.prices(
            model.replace(dividends=model.dividends and model.dividends.replace(model="escrowed")), None
        )
