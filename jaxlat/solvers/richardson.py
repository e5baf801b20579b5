"""Repeated Richardson extrapolation over the step count of any solver."""

import dataclasses
from collections.abc import Sequence
from typing import Self

from jax import Array

from jaxlat.contracts import Contract
from jaxlat.features import Term
from jaxlat.models import Model
from jaxlat.numerics import Numeric, richardson
from jaxlat.solvers.base import C, M, Route, Routes, Solver, Violations, WithDerivativesOf, check_count, rounding_error
from jaxlat.status import Status

MAX_PASSES = 6


class SteppedSolver(Solver[C, M]):
    """A solver whose error has a known expansion in powers of 1 / `steps`."""

    steps: int

    def orders(self, contract: C) -> Sequence[Numeric]:
        """The powers of 1 / steps in the error, the leading one first."""
        return range(1, MAX_PASSES + 1)

    def coarser(self) -> Self:
        """The same method with about half the steps, on the same smooth curve of errors."""
        return dataclasses.replace(self, steps=self.steps // 2)

    def ladder(self, passes: int) -> list[Self]:
        """This solver and `passes` coarser ones, the coarsest first."""
        if self.steps < 2**passes:
            raise ValueError(f"{passes} Richardson passes need at least {2**passes} steps, got {self.steps}")
        return [*self.coarser().ladder(passes - 1), self] if passes else [self]


def extrapolate(
    solver: SteppedSolver, passes: int, contract: Contract, model: Model, orders: Sequence[Numeric] = ()
) -> Array:
    """Klassen (2001) section 3.4: remove the first `passes` terms of the error, halving the steps for each."""
    ladder = solver.ladder(passes)
    prices = [rung.price(contract, model) for rung in ladder]
    return richardson(prices, [rung.steps for rung in ladder], orders or solver.orders(contract))


class Richardson(Solver[Contract, Model]):
    """`solver` extrapolated to infinitely many steps, from its own step count and `passes` halvings of it.

    `orders` are the powers of 1 / steps to remove; by default, those that the solver declares.
    """

    solver: SteppedSolver
    passes: int = 1
    orders: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.solver, SteppedSolver):
            raise TypeError(f"Richardson needs a solver that converges with its step count, got {self.solver!r}")
        check_count(self, "passes", 1, MAX_PASSES)
        object.__setattr__(self, "orders", tuple(self.orders))
        if self.orders and (len(set(self.orders)) < self.passes or min(self.orders) <= 0):
            raise ValueError(f"Richardson: orders must be {self.passes} distinct positive powers, got {self.orders}")
        self.solver.ladder(self.passes)

    @property
    def failure(self) -> tuple[Status, str]:  # type: ignore[override]
        return self.solver.failure

    def price(self, contract: Contract, model: Model) -> Array:
        return extrapolate(self.solver, self.passes, contract, model, self.orders)

    def error(self, contract: Contract, model: Model, price: Array) -> Array:
        one_pass_fewer = extrapolate(self.solver, self.passes - 1, contract, model, self.orders)
        return abs(price - one_pass_fewer) + rounding_error(price, contract)

    def working_size(self, contract: Contract, model: Model) -> int:
        return self.solver.working_size(contract, model)

    def resolution(self) -> float:
        return self.solver.ladder(self.passes)[0].resolution()

    def differentiable(self, contract: Contract, model: Model) -> Solver:
        inner = self.solver.differentiable(contract, model)
        return WithDerivativesOf(self, inner.smooth) if isinstance(inner, WithDerivativesOf) else self

    def routes(self, contract: Contract, model: Model) -> Routes:
        return [
            Route(when, dataclasses.replace(self, solver=each) if isinstance(each, SteppedSolver) else each)
            for when, each in self.solver.routes(contract, model)
        ]

    def violations(self, contract: Contract, model: Model) -> Violations:
        return self.solver.violations(contract, model)

    def covers(self, contract: Contract, model: Model, *more: Term) -> bool:
        return self.solver.covers(contract, model, *more)

    def check(self, contract: Contract, model: Model) -> None:
        self.solver.check(contract, model)
