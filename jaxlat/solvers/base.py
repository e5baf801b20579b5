"""What a solver is: a method that prices one option, and says which options it covers."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.numerics.arrays import Numeric
from jaxlat.status import Fault, Status

AMERICAN = "American exercise"


class Route(NamedTuple):
    """Sends options to a solver. In a list of routes, each option takes the first whose `when` holds."""

    when: Numeric
    solver: "Solver"


@dataclass_transform(frozen_default=True)
class Solver:
    """The base of all solvers. A subclass is a frozen dataclass of static settings, and a pytree without leaves.

    `routes` and `faults` see the whole batch, as NumPy arrays or tracers, so they use only operators and
    `namespace`. Every other method sees one valid option whose fields are JAX arrays of one dtype.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    handles: ClassVar[tuple[set[str], ...]] = ()
    """The sets of features (see `Record.features`) that the solver prices in any combination."""
    failure: ClassVar[tuple[Status, str]] = (Status.NUMERICAL_FAILURE, "the computation overflowed")
    """What it means when `price` is not finite."""
    forward_limit: ClassVar[float] = math.inf
    """Up to this many inputs are differentiated in forward mode. A solver whose reverse mode needs little
    memory sets it lower."""
    scales_with_time: ClassVar[bool] = False
    """Whether `price` depends on expiry only through rate * expiry, yield * expiry and vol**2 * expiry,
    which gives theta from the other Greeks."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(dataclasses.dataclass(frozen=True, repr=False)(cls))

    def __repr__(self) -> str:
        """The call that makes this solver, without the settings that are at their defaults."""
        settings = ((field.name, getattr(self, field.name), field.default) for field in dataclasses.fields(self))
        changed = ", ".join(f"{name}={value!r}" for name, value, usual in settings if value != usual)
        return f"{type(self).__name__}({changed})"

    def price(self, contract: Any, model: Any) -> Array:
        raise NotImplementedError

    def error(self, contract: Any, model: Any, price: Array) -> Array:
        """An estimate of the absolute error in `price`. The default suits an exact formula: rounding."""
        return rounding_error(contract, price)

    def footprint(self, contract: Any, model: Any) -> int:
        """How many numbers one option's inner loop works on. Fields here have only a shape and a dtype."""
        return 8

    def resolution(self) -> float:
        """The scale of any saw-tooth in the price, in standard deviations of the spot at expiry."""
        return 0.0

    def differentiable(self, contract: Any, model: Any) -> "Solver":
        """A solver with the same price and true derivatives: itself, unless that price is kinked."""
        return self

    def for_curvature(self, contract: Any) -> "Solver":
        """For a differentiable solver, one whose second derivatives in inputs other than the spot are true as well.

        They magnify what is left of a lattice's saw-tooth at the exercise boundary, and so need a finer lattice.
        """
        return self

    def routes(self, contract: Any, model: Any) -> list[Route]:
        """Which solver prices each option. The last route takes whatever is left."""
        return [Route(True, self)]

    def faults(self, contract: Any, model: Any) -> Iterator[Fault]:
        """Valid values that the method does not cover. They apply to the options routed to this solver."""
        return iter(())

    def check(self, contract: Any, model: Any) -> None:
        """Raise if the solver cannot handle this kind of contract and model."""
        features = contract.features() | model.features()
        if not self.covers(features):
            able = sorted(cls.__name__ for cls in _public_solvers() if _covers(cls.handles, features))
            lacking = min((features - each for each in self.handles), key=len)
            raise ValueError(
                f"{type(self).__name__} cannot handle {_listed(lacking, 'and')} "
                f"(asked for: {', '.join(sorted(features))}); "
                + (f"use {_listed(able, 'or')}" if able else "no solver handles this combination")
            )

    def covers(self, features: set[str]) -> bool:
        return _covers(self.handles, features)


class WithDerivativesOf(Solver):
    """The price of `exact` with the derivatives of `smooth`, which converges to the same function."""

    exact: Solver
    smooth: Solver

    @property
    def forward_limit(self) -> float:  # type: ignore[override]
        return self.smooth.forward_limit

    @property
    def scales_with_time(self) -> bool:  # type: ignore[override]
        return self.smooth.scales_with_time

    def price(self, contract: Any, model: Any) -> Array:
        smooth = self.smooth.price(contract, model)
        return self.exact.price(*lax.stop_gradient((contract, model))) + (smooth - lax.stop_gradient(smooth))

    def error(self, contract: Any, model: Any, price: Array) -> Array:
        return self.exact.error(contract, model, price)

    def for_curvature(self, contract: Any) -> Solver:
        finer = self.smooth.for_curvature(contract)
        return WithDerivativesOf(self.exact, finer.smooth) if isinstance(finer, WithDerivativesOf) else self


def rounding_error(contract: Any, price: Array) -> Array:
    strike = getattr(contract, "strike", None)
    return 16 * jnp.finfo(price.dtype).eps * (abs(price) + (0 if strike is None else abs(strike)))


def error_against(reference: Solver, contract: Any, model: Any, price: Array) -> Array:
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


def check_word(solver: Solver, name: str, words: Any) -> None:
    if (value := getattr(solver, name)) not in list(words):
        raise ValueError(f"{type(solver).__name__}: {name} must be one of {', '.join(map(repr, words))}; got {value!r}")


def check_precision(accuracy: str | None, contract: Any) -> None:
    if accuracy == "high" and contract.expiry.dtype != jnp.float64:
        raise ValueError(
            'accuracy="high" is beyond float32: call jax.config.update("jax_enable_x64", True) and pass '
            'float64 inputs, or use accuracy="standard"'
        )


def _covers(handles: Any, features: set[str]) -> bool:
    return isinstance(handles, tuple) and any(features <= each for each in handles)


def _public_solvers() -> list[type[Solver]]:
    from jaxlat import solvers  # the package imports this module, so look only when an error needs the list

    return [
        cls for name in solvers.__all__ if isinstance(cls := getattr(solvers, name), type) and issubclass(cls, Solver)
    ]


def _listed(names: Any, conjunction: str) -> str:
    *most, last = sorted(names)
    return f"{', '.join(most)} {conjunction} {last}" if most else last
