"""A smooth local-vol surface, fitted to American or European quotes.

European options all come from one solve of the forward equation, so the search runs on those. Each is lifted by the
gap between its true price and its European one, mostly the early-exercise premium, which changes slowly with the
surface and is measured again between searches.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.fits.chain import Chain, forward, one_market, read_chain
from jaxlat.fits.descent import Point, descend
from jaxlat.fits.european import Europeans
from jaxlat.fits.knots import Knots, default_levels, hats
from jaxlat.fits.misfit import Misfit
from jaxlat.fits.premiums import Premiums, Sample
from jaxlat.models import LocalVol, OneAsset
from jaxlat.numerics import black_on_host as black
from jaxlat.numerics import dot, is_traced
from jaxlat.quote_risk import Minimum, Quoted, values_of
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import describe
from jaxlat.verbs.calibrate import Calibration, History, Progress, traced_result

_BOUNDS = (np.log(0.01), np.log(0.8 * MAX_VOL))
_LONGEST_STEP = 0.7
_MISFIT, _ROUGH_MISFIT = Misfit(30.0, wall=200.0), Misfit(90.0)
_SAMPLED = 6
"""The premium is at first measured at so many strikes of each expiry and kind, and interpolated."""
_SETTLED = 0.1
"""A change in the premiums, in half spreads, that is not worth another search."""
_ROUNDS = 6
_TOLERANCE = 0.005
_BUMP = 0.005


def local_vol(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    smoothness: float = 1.0,
    times: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    callback: Callable[[Progress[np.ndarray]], object] | None = None,
    max_iterations: int = 50,
) -> Calibration[np.ndarray, LocalVol]:
    """Fit a `LocalVol`, which is the result's `model`. Its `params` are the logs of the vols.

    Quotes that have no implied vol are left out.

    Args:
        model: gives the spot, the rates and the dividends; `forwards` can fit them first. If it is a `LocalVol`, such
            as the last fit, the search starts from its surface, unless the quotes' own smiles are a better start.
        smoothness: scales the penalty on the surface's slope and curvature in the spot, and its change over time.
        times, levels: the grid. By default it has a row for each expiry, and levels that span the strikes and lie
            closest together near the spot.

    The other arguments are those of `calibrate`.
    """
    if not 0 <= smoothness < np.inf:
        raise ValueError(f"smoothness must be a finite number, 0 or more, got {smoothness!r}")
    model, quoted = one_market(model), Quoted(price, bid, ask, weights)
    chain = read_chain(contract, model, *quoted)
    used = chain.rows_with_vols()
    fit = _Surface(chain.select(used), times, levels, smoothness)
    history = History(lambda x: fit.knots.logs(x).astype(fit.dtype), callback, max_iterations)

    def search(x: np.ndarray, loss: Callable[[np.ndarray], Point], tolerance: float) -> np.ndarray:
        return descend(loss, x, _BOUNDS, _LONGEST_STEP, tolerance, history.report)

    priced, prices = np.zeros(0), np.full_like(chain.price, np.nan)
    with history.until_stopped():
        x = min(fit.starts(values_of(model)), key=lambda x: fit.rough_loss(x).loss)
        fit.sample_premiums(x, solver)
        history.report(x, fit.rough_loss(x).loss)
        if not fit.is_close(x):
            x = search(x, fit.rough_loss, 0.1)
            fit.sample_premiums(x, solver)
        for _ in range(_ROUNDS):
            x = search(x, fit.final_loss, _TOLERANCE)
            if fit.sample_premiums(x, solver) < _SETTLED:
                break
        for _ in range(_ROUNDS):
            priced, prices[used] = x, fit.chain.prices(fit.model(x), solver)
            if fit.set_premiums(x, prices[used]) < _SETTLED:
                break
            x = search(x, fit.final_loss, _TOLERANCE)
    surface = fit.model(history.x)
    rest = np.setdiff1d(np.arange(len(prices)), used if np.array_equal(priced, history.x) else ())
    prices[rest] = chain.select(rest).prices(surface, solver)
    result = history.result(surface, (prices - chain.price).reshape(contract.shape).astype(fit.dtype))
    if not is_traced(quoted, model):
        return result
    surface = surface.in_market(model)
    minimum = fit.minimum(history.x, used, prices[used], solver)
    x = minimum.follow(quoted, contract.shape, fit.chain.traced_prices(surface, solver))
    logs = dot(scipy.linalg.block_diag(*fit.knots.bases), x).reshape(surface.vols.shape).astype(fit.dtype)
    return traced_result(result, x, cast(np.ndarray, logs), surface.replace(vols=jnp.exp(logs)))


class _Surface:
    """The loss as a function of the log vols at the knots. The `chain` is in order of expiry, then of strike."""

    def __init__(self, chain: Chain, times: ArrayLike | None, levels: ArrayLike | None, smoothness: float) -> None:
        self.chain, spot = chain, float(chain.market.spot)
        self.implied = chain.vols
        expiries, firsts = np.unique(chain.expiry, return_index=True)
        self.smiles = np.split(np.arange(len(chain.expiry)), firsts[1:])
        distance = abs(np.log(chain.strike / forward(chain.market, chain.expiry)))
        nearest = [np.median(self.implied[rows[np.argsort(distance[rows])[:5]]]) for rows in self.smiles]
        at_the_money = np.maximum(nearest, np.exp(_BOUNDS[0]))

        free = levels is not None
        if levels is None:
            levels = default_levels(spot, chain.strike, at_the_money[0] * expiries[0] ** 0.5)
        times = expiries if times is None else times
        ones = np.ones((np.size(times), np.size(levels)))
        grid = LocalVol(spot=spot, times=times, levels=levels, vols=ones).in_market(chain.market)
        for violation in jax.tree.map(np.asarray, grid).violations():
            if np.any(violation.bad):
                raise ValueError(describe(violation))
        self.grid, self.dtype = grid, chain.dtype

        # Each row serves the first expiry that it leads up to, and any others that end within it.
        ends = np.clip(np.asarray(grid.times, float), expiries[0] / 100, expiries[-1])
        self.served = np.searchsorted(expiries, ends * (1 - 1e-6))
        deviations = at_the_money[self.served] * np.sqrt(ends)
        centres = (spot + forward(chain.market, ends)) / 2

        def place(spots: np.ndarray) -> np.ndarray:
            return np.arcsinh(np.log(spots / centres[:, None]) / deviations[:, None])

        strikes = np.array([chain.strike[rows[[0, -1]]] for rows in self.smiles])
        last = np.append(self.served[:-1], len(expiries) - 1)
        first = np.minimum(np.append(0, last[:-1] + 1), last)
        reached = np.array(
            [[strikes[a : b + 1].min(), strikes[a : b + 1].max()] for a, b in zip(first, last, strict=True)]
        )
        spans = np.clip(place(reached), [-np.inf, 1], [-1, np.inf])
        self.knots = Knots(place(np.asarray(grid.levels, float)[None]), None if free else spans)
        self.roughness = smoothness * self.knots.roughness()
        self.europeans = Europeans(chain, grid, self.knots, deviations)
        self.premiums = Premiums(chain, rows=0)
        self._solve = functools.lru_cache(4)(lambda x: self.europeans.solve(np.frombuffer(x)))

    def model(self, x: np.ndarray) -> LocalVol:
        fields = {"times": self.grid.times, "levels": self.grid.levels, "vols": np.exp(self.knots.logs(x))}
        return self.grid.replace(**{name: np.asarray(each, self.dtype) for name, each in fields.items()})

    def starts(self, model: OneAsset) -> list[np.ndarray]:
        """For each row the smile of its expiry, and the model's own surface if it has one."""
        levels, strikes = np.asarray(self.grid.levels), self.chain.strike
        guesses = [[np.interp(levels, strikes[self.smiles[i]], self.implied[self.smiles[i]]) for i in self.served]]
        if isinstance(model, LocalVol) and not model.shape:
            last = jax.tree.map(np.asarray, model)
            if not any(np.any(violation.bad) for violation in last.violations()):
                rows = np.searchsorted(last.times[:-1], (self.grid.times + np.append(0, self.grid.times[:-1])) / 2)
                guesses.append(last.vols[rows] @ hats(np.log(levels), np.log(last.levels)).T)
        return [self.knots.pick(np.log(np.clip(vols, *np.exp(_BOUNDS)))) for vols in guesses]

    def set_premiums(self, x: np.ndarray, prices: np.ndarray) -> float:
        """As `Premiums.learn`, from the true prices at `x`."""
        return self.premiums.learn(self.premiums.measured_at, prices - self._solve(x.tobytes())[0])

    def sample_premiums(self, x: np.ndarray, solver: Solver | None) -> float:
        """As `set_premiums`, from a few true prices."""
        european = self._solve(x.tobytes())[0]
        sizes = european + self.chain.half_spread
        sample = Sample(self.chain, np.sqrt(sizes), _SAMPLED)
        gaps = self.chain.select(sample.rows).prices(self.model(x), solver) - european[sample.rows]
        gaps = np.where(np.isnan(gaps), self.premiums.gaps[sample.rows], gaps)
        return self.set_premiums(x, european + sample.spread(gaps, sizes))

    def rough_loss(self, x: np.ndarray) -> Point:
        """For a poor start. It takes misses in the log of the time value, in which the wings are near linear."""
        chain, (european, values) = self.chain, self._solve(x.tobytes())
        floor = self.europeans.unit * black.intrinsic(self.europeans.x, chain.is_call)
        model, quoted = ((price - floor) / chain.half_spread for price in (european, chain.price - self.premiums.gaps))
        scale = np.hypot(quoted, 1)
        miss, slope = scale * (np.arcsinh(model) - np.arcsinh(quoted)), scale / np.hypot(model, 1)
        return self._point(x, values, miss, slope, _ROUGH_MISFIT)

    def final_loss(self, x: np.ndarray) -> Point:
        return self._point(x, self._solve(x.tobytes())[1], self._misses(x), 1.0, _MISFIT)

    def minimum(self, x: np.ndarray, rows: np.ndarray, prices: np.ndarray, solver: Solver | None) -> Minimum:
        """The rough slopes are scaled to each true price's response to a move in all the vols."""
        chain, slopes = self.chain, np.zeros((len(prices), len(x)))
        for quotes, rough in self.europeans.slopes(x, self._solve(x.tobytes())[1]):
            slopes[quotes, : rough.shape[1]] = rough
        response, rough = (chain.prices(self.model(x + _BUMP), solver) - prices) / _BUMP, slopes.sum(axis=1)
        scale = np.clip(np.nan_to_num(response / np.maximum(rough, 1e-12), nan=1), 0, 2)
        slopes *= (scale / chain.half_spread)[:, None]
        miss = self._misses(x)
        pull, stiffness = _MISFIT.bends(miss)
        stiffness = np.maximum(stiffness, 0)  # the search is too loose to rest where the loss is surely convex
        curvature = slopes.T @ ((chain.weights * stiffness)[:, None] * slopes) + self.roughness
        free = (x > _BOUNDS[0]) & (x < _BOUNDS[1])
        return Minimum(x, curvature, free, rows, slopes, chain.half_spread, chain.weights, miss, (pull, stiffness))

    def is_close(self, x: np.ndarray) -> bool:
        return bool(np.mean(abs(self._misses(x)) < 1) > 0.9)

    def _misses(self, x: np.ndarray) -> np.ndarray:
        return (self._solve(x.tobytes())[0] + self.premiums.gaps - self.chain.price) / self.chain.half_spread

    def _point(
        self, x: np.ndarray, values: np.ndarray, miss: np.ndarray, slope: np.ndarray | float, misfit: Misfit
    ) -> Point:
        cost, pull, stiffness = (self.chain.weights * each for each in misfit(miss))
        per_price = slope / self.chain.half_spread

        def linearise() -> tuple[np.ndarray, np.ndarray]:
            curvature, gradient = self.roughness.copy(), self.roughness @ x
            for rows, slopes in self.europeans.slopes(x, values):
                slopes, size = slopes * per_price[rows, None], slopes.shape[1]
                gradient[:size] += pull[rows] @ slopes
                slopes *= np.sqrt(stiffness[rows, None])
                curvature[:size, :size] += slopes.T @ slopes
            return curvature, gradient

        return Point(cost.sum() + x @ self.roughness @ x, linearise)
