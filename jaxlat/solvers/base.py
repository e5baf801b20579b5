"""What a solver is: a method that prices one option, routing that says which options it gets, and its execution."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Collection, Iterable, Iterator
from typing import ClassVar, Generic, NamedTuple, Self, cast, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.batching.kernel import C, Execution, M
from jaxlat.contracts import Contract
from jaxlat.features import Feature, Handled, Term, name_of, unhandled
from jaxlat.models import Model
from jaxlat.numerics import Mask, epsilon
from jaxlat.status import Status, Violation

ACCURACIES = ("fast", "standard", "high")


class Route(NamedTuple):
    """Sends options to a solver. In a list of routes, each option takes the first whose `when` holds."""

    when: Mask
    solver: "Solver"


Routes = list[Route]
Violations = Iterator[Violation]


def unsupported(field: str, value: Array, bad: Array, requirement: str) -> Violation:
    """For valid values that a method does not cover."""
    return Violation(field, value, bad, requirement, Status.UNSUPPORTED)


def only_where(condition: Mask, routes: Routes) -> Routes:
    """The routes, narrowed to the options that meet a condition. Further routes must follow."""
    return [Route(when if condition is True else when is not False and condition & when, each) for when, each in routes]


class Method(Generic[C, M]):
    """The numerical part of a solver, beside `price`. It sees one valid option, in JAX arrays of one dtype."""

    failure: ClassVar[tuple[Status, str]] = (Status.NUMERICAL_FAILURE, "the computation overflowed")
    """What it means when `price` is not finite."""
    scales_with_time: ClassVar[bool] = False
    """Whether `price` depends on expiry only through rate * expiry, yield * expiry and vol**2 * expiry,
    which gives theta from the other Greeks."""

    def error(self, contract: C, model: M, price: Array) -> Array:
        """An estimate of the absolute error in `price`. The default suits an exact formula: rounding."""
        return rounding_error(price, contract)

    def resolution(self) -> float:
        """The scale of any saw-tooth in the price, in standard deviations of the spot at expiry."""
        return 0.0

    def differentiable(self, contract: C, model: M) -> "Solver":
        """A solver with the same price and true derivatives: itself, unless that price is kinked."""
        return cast(Solver, self)

    def for_curvature(self, contract: C) -> "Solver":
        """For a differentiable solver, one whose second derivatives in inputs other than the spot are true as well.

        They magnify what is left of a lattice's saw-tooth at the exercise boundary, and so need a finer lattice.
        """
        return cast(Solver, self)


class Routing(Generic[C, M]):
    """The part of a solver that says which options it takes, and which method prices each.

    It sees the whole batch, as NumPy arrays or tracers, so it uses only operators and `namespace`.
    """

    handles: ClassVar[tuple[Handled, ...]]

    def routes(self, contract: C, model: M) -> Routes:
        """Which solver prices each option. The last route takes whatever is left."""
        return [Route(True, cast(Solver, self))]

    def violations(self, contract: C, model: M) -> Violations:
        """Valid values that the method does not cover. They apply to the options routed to this solver."""
        return iter(())

    def applies(self, contract: C, model: M) -> Mask:
        """For `Auto`: the options that are within this method's range, where another would take the rest."""
        return True

    def check(self, contract: C, model: M) -> None:
        """Raise if the solver cannot handle this kind of contract and model."""
        if self.covers(contract, model):
            return
        features = frozenset(contract.features() | model.features())
        able = [cls.__name__ for cls in PUBLIC_SOLVERS if _covers(cls, features)]
        lacking = min((unhandled(features, each) for each in self.handles), key=len, default=features)
        refused = _listed(map(name_of, lacking), "and")
        if others := features - lacking:
            refused += f" together with {_listed(map(name_of, others), 'and')}"
        advice = f"use {_listed(able, 'or')}" if able else "no solver handles this combination"
        raise ValueError(f"{type(self).__name__} cannot handle {refused}; {advice}")

    def covers(self, contract: Contract, model: Model, *more: Term) -> bool:
        """Whether the solver handles every feature of the contract and the model, and these too."""
        return _covers(cast(type, type(self)), frozenset({*contract.features(), *model.features(), *more}))


@dataclass_transform(frozen_default=True)
class Solver(Method[C, M], Routing[C, M], Execution[C, M]):
    """The base of all solvers. A subclass is a frozen dataclass of static settings, and a pytree without leaves."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    handles: ClassVar[tuple[Handled, ...]] = ()
    """The sets of features (see `Record.features`) that the solver prices in any combination."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_static(dataclasses.dataclass(frozen=True, repr=False)(cls))

    def __repr__(self) -> str:
        """The call that makes this solver, without the settings that are at their defaults."""
        settings = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        changed = ", ".join(
            f"{field.name}={value!r}" for field, value in settings if field.repr and value != field.default
        )
        return f"{type(self).__name__}({changed})"

    def price(self, contract: C, model: M) -> Array:
        """The price of one valid option. A solver of your own defines this, and jaxlat maps it over the batch."""
        raise NotImplementedError

    def for_order(self, contract: C, model: M, order: int) -> "Solver":
        smooth = self.differentiable(contract, model)
        return smooth.for_curvature(contract) if order > 1 else smooth


PUBLIC_SOLVERS: list[type] = []
"""Those that an error message may suggest. The package fills it in."""


class WithDerivativesOf(Solver[Contract, Model]):
    """The price of `exact` with the derivatives of `smooth`, which converges to the same function."""

    exact: Solver
    smooth: Solver

    @property
    def forward_limit(self) -> float:  # type: ignore[override]
        return self.smooth.forward_limit

    @property
    def scales_with_time(self) -> bool:  # type: ignore[override]
        return self.smooth.scales_with_time

    def price(self, contract: Contract, model: Model) -> Array:
        smooth = self.smooth.price(contract, model)
        return self.exact.price(*lax.stop_gradient((contract, model))) + (smooth - lax.stop_gradient(smooth))

    def error(self, contract: Contract, model: Model, price: Array) -> Array:
        return self.exact.error(contract, model, price)

    def for_reverse_mode(self) -> Self:
        return dataclasses.replace(self, smooth=self.smooth.for_reverse_mode())

    def for_curvature(self, contract: Contract) -> Solver:
        finer = self.smooth.for_curvature(contract)
        return WithDerivativesOf(self.exact, finer.smooth) if isinstance(finer, WithDerivativesOf) else self


def rounding_error(size: Array, contract: Contract | None = None) -> Array:
    """What rounding may leave in a sum of terms of this size, and of the size of the contract's strike."""
    strike = getattr(contract, "strike", None)
    return 16 * epsilon(size) * (abs(size) + (0 if strike is None else abs(strike)))


class KinkedSolver(Solver[C, M]):
    """A published tree. Its price is piecewise linear in the spot and saw-toothed in the other inputs.

    So a smooth counterpart of like resolution gives its derivatives, and measures its error.
    """

    steps: int

    most_steps: ClassVar[int]

    def __post_init__(self) -> None:
        check_count(self, "steps", 1, self.most_steps)

    def counterpart(self, contract: C, model: M, precise: bool = False) -> Solver:
        """For the derivatives or, if `precise`, for the error."""
        raise NotImplementedError

    def error(self, contract: C, model: M, price: Array) -> Array:
        return error_against(self.counterpart(contract, model, precise=True), contract, model, price)

    def differentiable(self, contract: C, model: M) -> Solver:
        return WithDerivativesOf(self, self.counterpart(contract, model))

    def resolution(self) -> float:
        return 2 / math.sqrt(self.steps)


def error_against(reference: Solver, contract: Contract, model: Model, price: Array) -> Array:
    """The error of `price`, measured with a more accurate solver."""
    better = reference.price(contract, model)
    return abs(price - better) + reference.error(contract, model, better)


def check_count(solver: Solver, name: str, low: int, high: int) -> None:
    """Refuse a setting that is not a whole number in [low, high], before anything is allocated."""
    value = getattr(solver, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{type(solver).__name__}: {name} must be a Python integer, got {value!r}")
    if not low <= int(value) <= high:
        raise ValueError(f"{type(solver).__name__}: {name} must be from {low} to {high:,}, got {int(value):,}")
    object.__setattr__(solver, name, int(value))


def check_word(solver: Solver, name: str, words: Collection[object]) -> None:
    if (value := getattr(solver, name)) not in list(words):
        raise ValueError(f"{type(solver).__name__}: {name} must be one of {', '.join(map(repr, words))}; got {value!r}")


def check_precision(accuracy: str | None, contract: Contract) -> None:
    if accuracy == "high" and contract.expiry.dtype != jnp.float64:
        raise ValueError(
            'accuracy="high" is beyond float32: call jax.config.update("jax_enable_x64", True) and pass '
            'float64 inputs, or use accuracy="standard"'
        )


@functools.lru_cache(maxsize=1024)
def _covers(solver: type[Solver], features: frozenset[Feature]) -> bool:
    return any(not unhandled(features, each) for each in solver.handles)


def _listed(names: Iterable[str], conjunction: str) -> str:
    *most, last = sorted(names)
    return f"{', '.join(most)} {conjunction} {last}" if most else last
