"""Heston's five parameters, fitted to American or European quotes.

The search runs on European prices, which the transform gives quickly. Each is lifted by the gap between its true price
and its European one, mostly the early-exercise premium, which changes slowly and is measured again between searches.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fits.chain import Chain, forward, read_chain
from jaxlat.fits.descent import Point, descend
from jaxlat.fits.ladder import chain_prices
from jaxlat.models import Heston, OneAsset
from jaxlat.solvers import Auto, Solver
from jaxlat.verbs import driver
from jaxlat.verbs.calibrate import Calibration, History, Progress

_RANGES = {
    "variance": (1e-5, 16),
    "long_variance": (1e-5, 16),
    "reversion": (0.01, 100),
    "vol_of_vol": (0.01, 10),
    "correlation": (-0.99, 0.99),
}
_LONGEST_STEP, _SHORTEST_STEP = 0.7, 0.01
"""In the log of a parameter. Over less than the shortest, a premium's change is mostly the lattice's noise."""
_SETTLED = 0.1
"""A change in the premiums, in half spreads, that is not worth another search."""
_ROUNDS = 8


def heston(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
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
    chain = read_chain(contract, model, price, bid, ask, weights)
    used = np.flatnonzero(chain.has_vol)
    if not used.size:
        raise ValueError("no quote has an implied vol; see the statuses that implied_vol gives")
    fit = _Fit(chain.select(used), model)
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
    history.loss = float(np.sum((fit.scale * (prices - chain.price)[used]) ** 2))
    return history.result(fitted, (prices - chain.price).reshape(contract.shape).astype(chain.dtype))


def _unbounded(values: ArrayLike) -> np.ndarray:
    """The parameters as the search sees them: in logs, and the correlation's inverse tanh."""
    *positive, correlation = np.clip(values, *np.transpose(list(_RANGES.values())))
    return np.append(np.log(positive), np.arctanh(correlation))


_BOUNDS = _unbounded([low for low, _ in _RANGES.values()]), _unbounded([high for _, high in _RANGES.values()])


class _Fit:
    """The loss as a function of the `_unbounded` parameters."""

    def __init__(self, chain: Chain, given: OneAsset) -> None:
        self.chain, self.given, self.dtype = chain, given, chain.dtype
        blank = Heston(spot=0, variance=0, long_variance=0, reversion=0, vol_of_vol=0, correlation=0)
        self.blank = blank.in_market(chain.market).replace(jumps=getattr(given, "jumps", None))
        self.scale = np.sqrt(chain.weights) / chain.half_spread
        self.europeans = chain._replace(options=chain.options.replace(exercise="european"))
        # The premiums are taken as linear in the parameters, about those at which they were last measured.
        self.premiums, self.measured_at = np.zeros_like(chain.price), np.zeros(len(_RANGES))
        self.premium_slopes = np.zeros((len(_RANGES), len(chain.price)))

    def parameters(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = [*np.exp(x[:-1]), np.tanh(x[-1])]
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
        """Take the true prices at `x`. Returns by how many half spreads that moves all but a few of the quotes.

        With `learn`, the premiums' slopes take in the surprise too, by Broyden's update.
        """
        expected, step = self._premiums(x), x - self.measured_at
        surprise = np.nan_to_num(prices - self._european(x) - expected)
        if learn:
            self.premium_slopes += np.outer(step, surprise) / (step @ step + _SHORTEST_STEP**2)
        self.premiums, self.measured_at = expected + surprise, x
        return float(np.quantile(abs(surprise) / self.chain.half_spread, 0.98))

    def point(self, x: np.ndarray) -> Point:
        european = self._european(x)
        misses = self.scale * (european + self._premiums(x) - self.chain.price)

        def linearise() -> tuple[np.ndarray, np.ndarray]:
            """By differences, which reuse the program for the prices where autodiff would compile another."""
            step = np.finfo(self.dtype).eps ** 0.25
            bumped = self._european((x[:, None] + step * np.eye(len(x)))[..., None])
            slopes = self.scale * ((bumped - european) / step + self.premium_slopes)
            return slopes @ slopes.T, slopes @ misses

        return Point(float(misses @ misses), linearise)

    def _premiums(self, x: np.ndarray) -> np.ndarray:
        return self.premiums + (x - self.measured_at) @ self.premium_slopes

    def _european(self, x: np.ndarray) -> np.ndarray:
        model = self.model(x)
        return self.europeans.prices(
            model.replace(dividends=model.dividends and model.dividends.replace(model="escrowed")), None
        )
