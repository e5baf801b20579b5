"""Fit a model's parameters to quotes, with SciPy's optimisers and JAX's derivatives."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike, NDArray

from jaxlat.contracts import Contract
from jaxlat.fields import to_numbers
from jaxlat.models import Model
from jaxlat.numerics import Numeric, epsilon, is_traced, namespace
from jaxlat.quote_risk import Minimum, Quoted, values_of, without_derivative
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import locate
from jaxlat.verbs import driver
from jaxlat.verbs.price import price_one, price_or_nan
from jaxlat.verbs.quotes import check_errors, in_vols, read_quotes, vols_or_limits

_METHODS = ("trf", "L-BFGS-B")

Params = TypeVar("Params")
M = TypeVar("M", bound=Model)


class Calibration(NamedTuple, Generic[Params, M]):
    """What `calibrate` returns: the fitted model, and how well it fits."""

    params: Params
    """The best parameters found, in the structure of `initial`."""
    model: M
    """`build(params)`."""
    residuals: Array
    """Model price less quote, unweighted, for every option: also those left out of the fit."""
    converged: bool
    """Whether the optimiser came to rest at a minimum. That does not say that the fit is good."""
    message: str
    """Why it stopped."""
    loss: float
    iterations: int


class Progress(NamedTuple, Generic[Params]):
    """What the callback is told at the start, as iteration 0, and after each step."""

    iteration: int
    loss: float
    params: Params


class History(Generic[Params]):
    """A fit's steps: it tells the callback of each, and ends the fit when the callback or the count says so."""

    def __init__(
        self,
        params: Callable[[NDArray], Params],
        callback: Callable[[Progress[Params]], object] | None,
        max_iterations: int,
    ) -> None:
        if isinstance(max_iterations, bool) or not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
            raise ValueError(f"max_iterations must be a positive integer, got {max_iterations!r}")
        self._params, self._callback, self._most = params, callback, max_iterations
        self.iterations, self.x, self.loss = -1, np.zeros(0), np.nan
        self.doubt = ""
        """Why the fit is not known to be at a minimum, if it is not."""

    def report(self, x: NDArray, loss: float) -> None:
        self.iterations, self.x, self.loss = self.iterations + 1, x.copy(), float(loss)
        if self._callback is not None:
            self._callback(Progress(self.iterations, self.loss, self._params(self.x)))
        if self.iterations >= self._most:
            raise StopIteration

    @contextlib.contextmanager
    def until_stopped(self) -> Iterator[None]:
        try:
            yield
        except StopIteration:
            stopper = f"max_iterations={self._most}" if self.iterations >= self._most else "the callback"
            self.doubt = f"stopped by {stopper}"

    def result(self, model: M, residuals: NDArray) -> Calibration[Params, M]:
        message = self.doubt or "no step along the projected gradient lowers the loss by more than the tolerance"
        outcome = not self.doubt, message, self.loss, self.iterations
        return Calibration(self._params(self.x), model, jax.device_put(residuals), *outcome)


def traced_result(result: Calibration[Params, M], x: NDArray, params: Params, model: M) -> Calibration[Params, M]:
    """The result with these in place of its own, which have the same values but follow the quotes through `x`."""
    residuals, loss = without_derivative((result.residuals, result.loss), x)
    return result._replace(params=params, model=model, residuals=residuals, loss=loss)


def calibrate(
    build: Callable[[Params], M],
    initial: object,
    contract: Contract,
    price: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    errors: str = "price",
    bounds: tuple[object, object] | None = None,
    penalty: Callable[[Params], Numeric] | None = None,
    callback: Callable[[Progress[Params]], object] | None = None,
    method: str | None = None,
    max_iterations: int = 200,
    tolerance: float = 1e-10,
) -> Calibration[Params, M]:
    """Minimise sum(weights * ((model price - price) / half spread)**2) + penalty over the parameters.

    Under `jax.grad`, the result's `params` and `model` have derivatives in the quotes and their weights.

    Args:
        build: makes a model from the parameters, in JAX operations. It is traced once.
        initial: the parameters to start from: any pytree of numbers and arrays.
        price: the quotes; by default the middle of `bid` and `ask`. A NaN is left out.
        bid, ask: measure each error in half spreads. Without them, errors are in money.
        weights: multiply the squared errors. A weight of 0 leaves a quote out.
        errors: "price", or "vol" to take the errors, and the spreads, in implied vol. A quote without one is left out.
        bounds: (lower, upper). Each is None, a number, or a pytree of those in the structure of `initial`.
        penalty: a function of the parameters. It returns one number, which is added to the loss, or an array
            whose squares are added. The array suits "trf".
        callback: is given a `Progress` at each iteration, and may raise StopIteration to end the fit.
        method: "trf" (Gauss-Newton in a trust region) or "L-BFGS-B", which needs many more iterations but no
            Jacobian. The default is "trf" unless the penalty is one number.
        tolerance: stop once a step changes the loss or the parameters by less than this share.
    """
    quoted = Quoted(price, bid, ask, weights)
    initial, known = values_of((initial, quoted))
    check_errors(errors)
    history = History(lambda x: problem.params(x), callback, max_iterations)
    if not 1e-15 <= tolerance < 1:
        raise ValueError(f"tolerance must be from 1e-15 to below 1, got {tolerance!r}")
    if method not in (None, *_METHODS):
        raise ValueError(f"method must be {' or '.join(map(repr, _METHODS))}, got {method!r}")

    initial = jax.tree.map(lambda leaf: to_numbers("initial", leaf), initial)
    limits = _flat_bounds(bounds, initial)
    problem = _Problem(build, initial, contract, solver, penalty, known, errors)
    if method == "trf" and problem.adds_penalty:
        raise ValueError('method "trf" needs a penalty that returns an array, whose squares are added to the loss')
    minimise = _quasi_newton if method == "L-BFGS-B" or problem.adds_penalty else _gauss_newton

    with history.until_stopped():
        # An optimiser also stops after a step that is merely short, or when rounding defeats its line search.
        start: NDArray | None = problem.start
        while start is not None:
            start = _descend(problem, *minimise(problem, start, limits, tolerance, history.report), limits, tolerance)
        history.doubt = problem.doubt(history.loss)
    model = problem.build(history.x)
    result = history.result(model, np.asarray(price_or_nan(contract, model, solver)) - problem.quotes.price)
    if not is_traced(quoted):
        return result
    x = problem.minimum(history.x, limits).follow(problem.in_units(quoted, model), problem.quotes.price.shape)
    return traced_result(result, x, problem.params(x), problem.build(x))


class _Problem(Generic[Params]):
    """The loss as a function of one vector.

    Only `build` and `penalty` are compiled here. Prices go through the same programs as `jl.price`, which use every
    core and are kept from one fit to the next, whatever the number of quotes.
    """

    def __init__(
        self,
        build: Callable[[Params], Model],
        initial: object,
        contract: Contract,
        solver: Solver | None,
        penalty: Callable[[Params], Numeric] | None,
        quoted: Quoted,
        errors: str,
    ) -> None:
        start, self._unravel = ravel_pytree(initial)
        self.start, self._dtype, self.eps = np.asarray(start, float), start.dtype, epsilon(start)
        # New functions, so that JAX cannot reuse a trace made when the values they close over were different.
        self.build = jax.jit(lambda x: build(self.params(x)))
        self._penalty = jax.jit(lambda x: jnp.asarray(penalty(self.params(x))) if penalty else jnp.zeros(0))
        model, first_penalty = self.build(self.start), self._penalty(self.start)
        if is_traced(contract, model, first_penalty):
            raise TypeError("calibrate has derivatives in its quotes, but none in the contract, build or penalty")
        self.adds_penalty = first_penalty.ndim == 0
        if not np.isfinite(first_penalty).all():
            raise ValueError("penalty must be finite at the initial parameters")

        plan = driver.plan(contract, model, solver)
        self.quotes = read_quotes(plan.status.shape, quoted)
        self._contract, self._solver, self._in_vols, self._first = contract, solver, errors == "vol", model
        measured = read_quotes(plan.status.shape, self.in_units(quoted, model))
        used = measured.scale > 0
        self._rows = np.flatnonzero(used)
        self._target, self._scale, self._weights = (column[used] for column in measured)
        # An option with a missing expiry is not priced, and raises no error.
        self._contract = plan.contract.with_fields(expiry=np.where(used, plan.contract.expiry, np.nan))
        (prices,) = driver.run_or_raise(price_one, driver.plan(self._contract, model, solver))
        if (missing := used & np.isnan(prices)).any():
            raise ValueError(f"a quoted option has a NaN in its contract or in the initial model{locate(missing)}")
        self._was_invalid: list[bool] = []
        self._responds = True

    def params(self, x: Array | NDArray) -> Params:
        return self._unravel(jnp.asarray(x, self._dtype))

    def residuals(self, x: NDArray) -> NDArray:
        """The vector whose squares sum to the loss."""
        residuals = np.concatenate([self._errors(x), np.ravel(self._penalty(x))], dtype=float)
        self.last_loss = float(residuals @ residuals)
        self._was_invalid.append(not np.isfinite(self.last_loss))
        return residuals

    def loss(self, x: NDArray) -> float:
        return float(np.sum(np.square(self._errors(x)))) + float(self._added(x))

    def jacobian(self, x: NDArray) -> NDArray:
        of_errors = self._slopes(x)
        of_penalty = jax.jacfwd(self._penalty)(x).reshape(-1, len(x))
        self._responds = bool(of_errors.any())
        return np.concatenate([of_errors, of_penalty], dtype=float)

    def loss_and_gradient(self, x: NDArray) -> tuple[float, NDArray]:
        misfit, gradient = jax.value_and_grad(lambda x: jnp.sum(self._errors(x) ** 2))(x)
        added, added_gradient = jax.value_and_grad(self._added)(x)
        self._responds = bool(np.any(gradient)) or not misfit
        self._was_invalid.append(not np.isfinite(misfit + added))
        return float(misfit + added), np.asarray(gradient + added_gradient, float)

    def is_exact(self, loss: float) -> bool:
        """Whether a loss is no more than the rounding of the prices."""
        return bool(0 <= loss <= np.sum((1e3 * self.eps * self._target * self._scale) ** 2))

    def doubt(self, loss: float) -> str:
        """Why a point at which the optimiser came to rest is no minimum, if it is none."""
        if self.is_exact(loss):
            return ""
        if not self._responds:
            return "no price responds to the parameters here; start from other values"
        if len(self._was_invalid) > 2 and any(self._was_invalid[-3:]):
            return "stopped against parameters that cannot be priced; set bounds that keep the model valid"
        return ""

    def in_units(self, quoted: Quoted, model: Model) -> Quoted:
        """The quotes as prices or as vols. A spread in vol is measured once, under the initial model."""
        return in_vols(self._contract, model, self._first, quoted, self._solver) if self._in_vols else quoted

    def minimum(self, x: NDArray, limits: NDArray) -> Minimum:
        """What the prices' own curvature adds to the loss's is taken by differences, which need no further program."""
        misses, slopes, root = np.asarray(self._errors(x), float), self._slopes(x), self._weights**0.5
        steps = self.eps**0.25 * (abs(x) + 0.01)
        room = np.array([x - limits[0], limits[1] - x])
        free = room.min(axis=0) > self.eps**0.25 * steps
        curvature = slopes.T @ slopes + np.asarray(jax.hessian(self._added)(x), float) / 2
        for i in () if self.is_exact(misses @ misses) else np.flatnonzero(free):
            step = steps[i] * (1 if room[1, i] > room[0, i] else -1)
            pull = jax.grad(lambda x: jnp.sum(self._errors(x) * misses))(x + step * (np.arange(len(x)) == i))
            curvature[i] += (pull - misses @ slopes) / step
        in_spreads = slopes / root[:, None], root / self._scale, self._weights, misses / root
        return Minimum(x, (curvature + curvature.T) / 2, free, self._rows, *in_spreads)

    def _added(self, x: Array | NDArray) -> Array:
        value = self._penalty(x)
        return value if self.adds_penalty else jnp.sum(value**2)

    def _slopes(self, x: NDArray) -> NDArray:
        return np.asarray(jax.jacfwd(self._errors)(x), float)

    def _errors(self, x: Array | NDArray) -> Array:
        model = self.build(x)
        prices = price_or_nan(self._contract, model, self._solver)
        if not self._in_vols:
            return (prices.ravel()[self._rows] - self._target) * self._scale
        # The quotes' own vols depend on the parameters too, if those move the forward.
        both = namespace(prices).stack([prices, self.quotes.price.astype(prices.dtype)])
        fitted, quoted = vols_or_limits(self._contract, model, both, self._solver)
        return (fitted - quoted).ravel()[self._rows] * self._scale


_Report = Callable[[NDArray, float], None]
_Rest = tuple[NDArray, NDArray]
"""Where an optimiser stopped, and the gradient there."""


def _descend(problem: _Problem, rest: NDArray, gradient: NDArray, limits: NDArray, tolerance: float) -> NDArray | None:
    """A clearly better point along the projected gradient, or None if there is no use in going on."""
    loss = problem.loss(rest)
    if problem.is_exact(loss) or problem.doubt(loss):
        return None
    worthwhile = max(10 * tolerance, 1e3 * problem.eps) * abs(loss)
    # A parameter is held by its bound if going all the way there would gain next to nothing.
    room = abs(np.where(gradient > 0, limits[0], limits[1]) - rest)
    gradient = np.where(np.minimum(room, 1e100) * abs(gradient) > worthwhile, gradient, 0)
    fall = abs(loss)
    while fall > worthwhile and gradient @ gradient > 0:
        x = np.clip(rest - fall / (gradient @ gradient) * gradient, *limits)
        if problem.loss(x) < loss - worthwhile:
            return x
        fall /= 8
    return None


def _gauss_newton(problem: _Problem, start: NDArray, limits: NDArray, tolerance: float, report: _Report) -> _Rest:

    def jacobian(x: NDArray) -> NDArray:
        # SciPy asks for a Jacobian at each point that it accepts, straight after its residuals.
        report(x, problem.last_loss)
        slopes = problem.jacobian(x)
        if not np.isfinite(slopes).all():
            raise ValueError("build or penalty has no finite derivative at the current parameters; set bounds")
        return slopes

    # SciPy sizes its first step by the start. From a bound of 0 that step would be too small to count as progress.
    low, high = limits
    if start is problem.start and np.all(abs(start) < 1e-8):
        inset = np.minimum(1e-3, (high - low) / 2)
        start = np.clip(start, low + inset, high - inset)
    # The gradient's size depends on the units of the quotes, so it ends the fit only when it vanishes.
    stops = {"ftol": tolerance, "xtol": tolerance, "gtol": 1e-15, "max_nfev": 2**31 - 1}
    result = scipy.optimize.least_squares(problem.residuals, start, jacobian, limits, x_scale="jac", **stops)
    return result.x, 2 * result.grad


def _quasi_newton(problem: _Problem, start: NDArray, limits: NDArray, tolerance: float, report: _Report) -> _Rest:
    first, _ = problem.loss_and_gradient(start)
    report(start, first)
    # SciPy's test on the fall in the loss is absolute below 1, so the loss is made large in any units.
    unit = tolerance * abs(first) or 1.0

    def objective(x: NDArray) -> tuple[float, NDArray]:
        loss, gradient = problem.loss_and_gradient(x)
        if not np.isfinite(loss):  # the line search backs away from a high value, but not from NaN
            return (first + abs(first)) / unit + 1, np.zeros_like(x)
        return loss / unit, gradient / unit

    def step(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        report(intermediate_result.x, intermediate_result.fun * unit)

    options = {"ftol": tolerance, "gtol": 0, "maxiter": 2**31 - 1, "maxfun": 2**31 - 1, "maxcor": 30}
    result = scipy.optimize.minimize(
        objective, start, (), "L-BFGS-B", True, bounds=limits.T, callback=step, options=options
    )
    if result.status == 99:  # SciPy has caught the report's exception
        raise StopIteration
    return result.x, result.jac * unit


def _flat_bounds(bounds: object, initial: object) -> NDArray:
    """The lower and the upper bound on each number in `initial`, as two rows."""
    leaves = jax.tree.leaves_with_path(initial)
    if not any(np.size(leaf) for _, leaf in leaves):
        raise ValueError("initial holds no parameters")
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r:.80}")

    def spread(side: object, default: float) -> list[NDArray]:
        def over(limit: object, part: object) -> object:
            return jax.tree.map(lambda x: np.full(np.shape(x), default if limit is None else limit, float), part)

        try:
            return jax.tree.leaves(jax.tree.map(over, side, initial, is_leaf=lambda x: x is None))
        except ValueError as error:
            raise ValueError(f"each of bounds must be None, a number or shaped like initial: {error}") from None

    lower, upper = spread(bounds[0], -np.inf), spread(bounds[1], np.inf)
    for (path, leaf), low, high in zip(leaves, lower, upper, strict=True):
        name, value = f"initial{jax.tree_util.keystr(path)}", np.asarray(leaf)
        for bad, complaint in (
            (~np.isfinite(value), f"{name} must be finite"),
            (~(low < high), f"the lower bound on {name} must be below the upper"),
            ((value < low) | (value > high), f"{name} lies outside its bounds"),
        ):
            if bad.any():
                raise ValueError(complaint + locate(bad))
    return np.array([np.concatenate(side, axis=None) for side in (lower, upper)])
