"""The spot, the forwards and a surface of implied vols, fitted together to American or European quotes."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlat.clock import Clock
from jaxlat.contracts import Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.fits.bordered import Bordered
from jaxlat.fits.carry import CarryParameters
from jaxlat.fits.chain import Chain, forward, one_market, read_chain
from jaxlat.fits.event_days import Events, event_days, with_event_days
from jaxlat.fits.forward import rough_carry
from jaxlat.fits.misfit import Misfit
from jaxlat.fits.premiums import OverBlack
from jaxlat.fits.splines import Splines, apply, by_parameter
from jaxlat.models import OneAsset, VolSurface
from jaxlat.numerics import is_traced, namespace
from jaxlat.quote_risk import Minimum, Quoted
from jaxlat.solvers import Solver
from jaxlat.verbs.calibrate import Calibration, History, Progress, traced_result

_MISFIT, _ROUGH_MISFIT = Misfit(10.0, wall=400.0), Misfit(90.0)
_IN_THE_MONEY = 0.25
"""The weight of such a quote. It trades less than its twin out of the money, and is more often stale."""
_LEAST_VOL = 1e-3
_SETTLED, _FAR = 0.15, 0.5
"""Changes in the premiums, in half spreads: not worth another search, and so large that their slopes have changed."""
_ROUNDS, _TOLERANCE = 6, 3e-4
_STEPS = 150
_NAMED = 10
"""The most conflicting quotes that the message names."""


def market(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    fit: str = "borrow",
    fit_spot: bool = True,
    smoothness: float = 1.0,
    events: Events | None = None,
    clock: Clock | None = None,
    callback: Callable[[Progress[dict[str, np.ndarray]]], object] | None = None,
    max_iterations: int = 50,
) -> Calibration[dict[str, np.ndarray], VolSurface]:
    """Fit the spot, the forwards and a `VolSurface` without arbitrage, which is the result's `model`.

    Give it every quote, in the money too. Those with no implied vol are left out. The result's `message` names the
    quotes that conflict with the rest, and so are priced outside their bid and ask.

    Args:
        model: gives the rate, any known dividends, and a first guess at the spot. Its vol is not used.
        fit, fit_spot: as for `forwards`; `fit="given"` keeps the model's yield and dividends. If no strike has both a
            call and a put, those and the spot are kept.
        smoothness: scales the penalty on a rough smile.
        events: as for `Clock.vol`, the standard deviation that each adds on its day. A key is a time in years or, with
            a `clock`, a date.

    The other arguments are those of `calibrate`. An iteration is a whole search, at one estimate of the premiums.
    """
    if fit not in ("borrow", "dividends", "given"):
        raise ValueError(f"fit must be 'borrow', 'dividends' or 'given', got {fit!r}")
    if not 0 <= smoothness < np.inf:
        raise ValueError(f"smoothness must be a finite number, 0 or more, got {smoothness!r}")
    model, quoted = one_market(model), Quoted(price, bid, ask, weights)
    chain = read_chain(contract, model, *quoted)
    carry, first_carry = rough_carry(chain, fit, fit_spot)
    chain = chain._replace(market=chain.market.replace(**carry.fields(first_carry.astype(chain.dtype))))
    used = chain.rows_with_vols()
    days = event_days(events or {}, clock, chain.expiry[used].max())
    problem = _Market(chain.select(used), carry, first_carry, smoothness, solver)
    history = History(problem.params, callback, max_iterations)

    def search(evaluate: Callable[[np.ndarray], _Point], start: np.ndarray, tolerance: float) -> np.ndarray:
        x, loss, at_rest = problem.search(evaluate, start, tolerance)
        history.doubt = "" if at_rest else f"the last search had not come to rest after {_STEPS} steps"
        history.report(x, loss)
        return x

    priced, prices = np.zeros(0), np.zeros(0)
    with history.until_stopped():
        history.report(problem.start, problem.in_vols(problem.start).loss)
        x = search(problem.in_vols, problem.start, 0.05)
        problem.sample_premiums(x)
        x = search(problem.in_prices, x, 0.02)
        for count in range(_ROUNDS):
            moved = problem.measure_premiums(x)
            if count and moved < np.clip(np.std(problem.misses(x)) / 2, _SETTLED / 5, _SETTLED):  # close fits earn more
                break
            if moved > _FAR:
                problem.sample_premiums(x, slopes_only=True)
            x = search(problem.in_prices, x, _TOLERANCE)
        least = np.inf
        for _ in range(_ROUNDS):
            expected, latest = problem.count_outside(x), chain.prices(problem.surface(x, chain.market), solver)
            moved, loss = problem.premiums.take(problem.state(x), latest[used]), problem.in_prices(x).loss
            if loss > least:  # a premium has a kink that its slopes miss, and the last search was misled
                history.x, history.loss = priced, least
                break
            priced, prices, least = x, latest, loss
            if moved < _SETTLED or (moved < _FAR and problem.count_outside(x) <= expected):
                break
            x = search(problem.in_prices, x, _TOLERANCE)
        else:
            history.doubt = "the early-exercise premiums did not settle"
    surface = problem.surface(history.x, chain.market)
    residuals = (prices if np.array_equal(priced, history.x) else chain.prices(surface, solver)) - chain.price
    result = history.result(with_event_days(surface, days), residuals.reshape(contract.shape).astype(problem.dtype))
    if bid is not None:
        result = result._replace(message=result.message + _conflicts(chain, residuals))
    if not is_traced(quoted, model):
        return result
    values = problem.chain.traced_prices(problem.surface(history.x, model), solver)
    traced = problem.minimum(history.x, used).follow(quoted, contract.shape, values)
    surface = with_event_days(problem.surface(traced, model), days)
    return traced_result(result, traced, problem.params(traced), surface)


def _conflicts(chain: Chain, residuals: np.ndarray) -> str:
    misses = np.where(chain.weights > 0, np.nan_to_num(abs(residuals) / chain.half_spread), 0)
    outside = np.argsort(-misses)[: np.count_nonzero(misses > 1 + 1e-6)]
    names = [
        f"the {chain.strike[i]:g} {'call' if chain.is_call[i] else 'put'} of expiry {chain.expiry[i]:.4g}"
        for i in outside[:_NAMED]
    ]
    count = f"{len(outside)} of {np.count_nonzero(chain.weights)} quotes"
    return f"; {count} conflict with the rest and are priced outside bid and ask: {', '.join(names)}" if names else ""


class _Point(NamedTuple):
    loss: float
    linearise: Callable[[], tuple[Bordered, np.ndarray]]
    """Gives half the loss's curvature, as Gauss-Newton takes it, and half its gradient, without the walls."""


class _Market:
    """The loss as a function of the splines' parameters and then the carry's. The chain is in order of expiry."""

    def __init__(
        self, chain: Chain, carry: CarryParameters, first: np.ndarray, smoothness: float, solver: Solver | None
    ) -> None:
        self.chain, self.carry, self.dtype, self.smoothness = chain, carry, chain.dtype, max(smoothness, 1e-6)
        self.premiums, self.implied = OverBlack(chain, carry, solver), np.maximum(chain.vols, _LEAST_VOL)
        times, self.rows = self.premiums.expiries, self.premiums.rows
        self.columns = np.arange(len(self.rows)) - np.searchsorted(self.rows, self.rows)
        distance = np.log(chain.strike / forward(chain.market, chain.expiry))
        smiles = np.split(np.arange(len(self.rows)), np.flatnonzero(self.columns == 0)[1:])
        spans = np.array([chain.strike[rows[[0, -1]]] for rows in smiles])

        # Until the premiums are known, an option in the money says little about its vol.
        self.is_clear = (distance >= 0) == chain.is_call
        self.shares = np.where(self.is_clear, 1, _IN_THE_MONEY)
        smiles = [rows[self.is_clear[rows]] if self.is_clear[rows].any() else rows for rows in smiles]
        at_the_money = np.array([np.median(self.implied[rows[np.argsort(abs(distance[rows]))[:5]]]) for rows in smiles])
        self.splines = Splines(self._market(first), times, np.maximum(at_the_money, 0.01), spans)
        self.bases = self.splines.bases(self._padded(np.log(chain.strike)))
        self.size, self.scale = self.splines.knots.size, self.splines.scale[self.rows]
        self.start = np.append(np.ones(self.size), first)
        self.first_slopes = self.premiums.price_slopes(self.premiums.state(self.implied, first))[0]

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {"vols": self._grid_vols(x)} | self.carry.params(x[self.size :].astype(self.dtype))

    def surface(self, x: np.ndarray | Array, model: OneAsset) -> VolSurface:
        times, strikes = self.splines.times.astype(self.dtype), np.exp(self.splines.knots).astype(self.dtype)
        surface = VolSurface(spot=1.0, times=times, strikes=strikes, vols=self._grid_vols(x)).in_market(model)
        fields = self.carry.fields(x[self.size :].astype(self.dtype), model)
        return surface.replace(**fields, sticky=getattr(model, "sticky", "strike"))

    def state(self, x: np.ndarray) -> np.ndarray:
        return self.premiums.state(np.sqrt(np.clip(self._variances(x), _LEAST_VOL**2, MAX_VOL**2)), x[self.size :])

    def sample_premiums(self, x: np.ndarray, slopes_only: bool = False) -> None:
        self.premiums.sample(self.state(x)[0], x[self.size :], slopes_only)

    def measure_premiums(self, x: np.ndarray) -> float:
        """This also lines up the rows by the forwards as they now stand."""
        self.splines.place(self._market(x[self.size :]))
        return self.premiums.measure(self.state(x)[0], x[self.size :])

    def search(
        self, evaluate: Callable[[np.ndarray], _Point], x: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, float, bool]:
        """Gauss-Newton steps, until the loss falls by less than the share `tolerance`; and whether it came to that."""
        point, slow, least = evaluate(x), 0, np.append(np.full(self.size, -np.inf), self.carry.least)
        for _ in range(_STEPS):
            smooth, worthwhile = point.linearise(), tolerance * (point.loss + 0.1)
            free = ((x > least) | (smooth[1] < 0))[self.size :]
            step, promised = self._step(x, x, *smooth, free)
            # A step that runs into further walls does better if it knows of them.
            here, ahead = (self.splines.margins(self._grid(each)) < 0 for each in (x, x + step))
            warned = self._step(x, x + step, *smooth, free)[0] if (ahead & ~here).any() else step
            for each in (warned, step, warned / 2, warned / 4, *(step / 2**halvings for halvings in range(1, 12))):
                if (there := evaluate(trial := np.maximum(x + each, least))).loss < point.loss:
                    break
            else:
                return x, point.loss, True
            gain, x, point = point.loss - there.loss, trial, there
            slow = slow + 1 if gain < worthwhile else 0
            if promised < worthwhile or slow == 2:
                return x, point.loss, True
        return x, point.loss, False

    def _step(
        self, x: np.ndarray, ahead: np.ndarray, curvature: Bordered, gradient: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The step, and the fall in the loss that it promises."""
        curvature, gradient = self._with_walls(x, ahead, curvature, gradient)
        step = -curvature.solve(gradient, free)
        return step, -gradient @ step

    def _with_walls(
        self, x: np.ndarray, ahead: np.ndarray, curvature: Bordered, gradient: np.ndarray
    ) -> tuple[Bordered, np.ndarray]:
        residuals, slopes = self.splines.walls(self._grid(x), self._grid(ahead))
        pulls = np.pad(by_parameter(apply(slopes.mT, residuals)), (0, len(x) - self.size))
        return curvature._replace(pairs=curvature.pairs + slopes.mT @ slopes), gradient + pulls

    def misses(self, x: np.ndarray) -> np.ndarray:
        return self._misses(self.state(x))

    def count_outside(self, x: np.ndarray) -> int:
        return int(np.sum(abs(self.misses(x)) > 1))

    def in_vols(self, x: np.ndarray) -> _Point:
        """For a start: each miss is linear in the variance, and the carry stays put."""
        per_variance = (
            self.first_slopes / (2 * self.implied * self.chain.half_spread) * np.where(self.is_clear, 1, 0.03)
        )
        miss = per_variance * (self._variances(x) - self.implied**2)
        # From flat smiles every quote would pass for a stale one.
        misfit = _ROUGH_MISFIT._replace(knee=1e12) if x is self.start else _ROUGH_MISFIT
        return self._point(x, misfit(miss), lambda: (per_variance * self.scale, None))

    def in_prices(self, x: np.ndarray) -> _Point:
        state = self.state(x)
        return self._point(x, _MISFIT(self._misses(state)), lambda: self._slopes(x, state))

    def minimum(self, x: np.ndarray, rows: np.ndarray) -> Minimum:
        chain, state = self.chain, self.state(x)
        miss, (in_grid, in_carry) = self._misses(state), self._slopes(x, state)
        pull, stiffness = (self.shares * each for each in _MISFIT.bends(miss))
        smooth = self._linearise(x, chain.weights * pull, chain.weights * stiffness, in_grid, in_carry)
        curvature, _ = self._with_walls(x, x, *smooth)
        slopes = np.zeros((len(miss), *self.splines.knots.shape))
        slopes[np.arange(len(miss)), self.rows] = in_grid[:, None] * self.bases[self.rows, self.columns]
        slopes, free = np.hstack([slopes.reshape(len(miss), -1), in_carry]), x[self.size :] > self.carry.least
        free = np.append(np.ones(self.size, bool), free)
        return Minimum(
            x, curvature.dense(), free, rows, slopes, chain.half_spread, chain.weights, miss, (pull, stiffness)
        )

    def _market(self, carry: np.ndarray) -> OneAsset:
        return jax.tree.map(lambda x: np.asarray(x, float), self.chain.market.replace(**self.carry.fields(carry)))

    def _grid(self, x: np.ndarray) -> np.ndarray:
        return x[: self.size].reshape(self.splines.knots.shape)

    def _grid_vols(self, x: np.ndarray | Array) -> np.ndarray:
        variances = self._grid(cast(np.ndarray, x)) * self.splines.scale[:, None]
        return (namespace(x).clip(variances, _LEAST_VOL**2, MAX_VOL**2) ** 0.5).astype(self.dtype)

    def _variances(self, x: np.ndarray) -> np.ndarray:
        return self.scale * apply(self.bases, self._grid(x))[self.rows, self.columns]

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """With a row for each expiry."""
        table = np.zeros((self.rows[-1] + 1, self.columns.max() + 1, *values.shape[1:]))
        table[self.rows, self.columns] = values
        return table

    def _misses(self, state: np.ndarray) -> np.ndarray:
        return (self.premiums.prices(state) - self.chain.price) / self.chain.half_spread

    def _slopes(self, x: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each miss: in its own spline's value, and in each parameter of the carry."""
        in_vol, in_growth, in_spot = self.premiums.price_slopes(state) / self.chain.half_spread
        in_carry = in_growth[:, None] * self.carry.slopes(x[self.size :], self.splines.times)[self.rows]
        if self.carry.fit_spot:
            in_carry[:, -1] += (in_spot - in_growth) / x[-1]
        return in_vol * self.scale / (2 * state[0]), in_carry

    def _point(
        self,
        x: np.ndarray,
        costs: tuple[np.ndarray, ...],
        slopes: Callable[[], tuple[np.ndarray, np.ndarray | None]],
    ) -> _Point:
        cost, pull, stiffness = (self.chain.weights * self.shares * each for each in costs)
        grid, carried = self._grid(x), self.carry.penalty @ (x[self.size :] - self.carry.start)
        penalty = self.smoothness * np.sum(self.splines.rough(grid) ** 2) + carried @ carried
        loss = cost.sum() + penalty + np.sum(np.minimum(self.splines.margins(grid), 0) ** 2)
        return _Point(loss, lambda: self._linearise(x, pull, stiffness, *slopes()))

    def _linearise(
        self, x: np.ndarray, pull: np.ndarray, stiffness: np.ndarray, in_grid: np.ndarray, in_carry: np.ndarray | None
    ) -> tuple[Bordered, np.ndarray]:
        splines, grid, count, penalty = self.splines, self._grid(x), self.splines.count, self.carry.penalty
        pairs = self.smoothness * splines.stiffness
        pairs[:, count:, count:] += self.bases.mT @ (self._padded(stiffness * in_grid**2)[..., None] * self.bases)
        gradient = self.smoothness * by_parameter(apply(splines.roughness.mT, splines.rough(grid)))
        gradient += apply(self.bases.mT, self._padded(pull * in_grid)).ravel()

        further = len(x) - self.size
        if in_carry is None:
            return Bordered(pairs, np.zeros((self.size, further)), np.eye(further)), np.pad(gradient, (0, further))
        border = (self.bases.mT @ self._padded((stiffness * in_grid)[:, None] * in_carry)).reshape(self.size, further)
        corner = in_carry.T @ (stiffness[:, None] * in_carry) + penalty.T @ penalty
        on_carry = pull @ in_carry + penalty.T @ penalty @ (x[self.size :] - self.carry.start)
        return Bordered(pairs, border, corner), np.append(gradient, on_carry)
