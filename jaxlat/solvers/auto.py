"""The default solver, which picks a method for each option."""

from collections.abc import Callable

import numpy as np

from jaxlat.contracts import Contract, Rainbow, SpotContract, Vanilla
from jaxlat.models import Affine, BlackScholes, LocalVol, Model, OneAsset, TwoAssets, extremes
from jaxlat.numerics import Mask, is_staging
from jaxlat.solvers.american.iteration import BoundaryIteration
from jaxlat.solvers.analytic import (
    BarrierFormula,
    BlackScholesFormula,
    CappedFormula,
    DigitalFormula,
    TouchFormula,
    Transform,
)
from jaxlat.solvers.base import ACCURACIES, Route, Routes, Solver, check_precision, check_word, only_where
from jaxlat.solvers.implicit.forward import ForwardEquation
from jaxlat.solvers.lattice.solver import Lattice
from jaxlat.solvers.path.averaging import PathOption
from jaxlat.solvers.path.presets import european_solvers, lattice_for
from jaxlat.solvers.path.state import WITH_ANY_DIVIDENDS
from jaxlat.solvers.plan import make_plan
from jaxlat.solvers.timeline import pays_in_life
from jaxlat.solvers.two_factor.formulas import EARLY, EUROPEAN
from jaxlat.solvers.two_factor.plane import PlaneLattice, european_solver

_ITERATION = {
    "fast": BoundaryIteration(nodes=6, points=5, iterations=4, price_points=12),
    "standard": BoundaryIteration(),
    "high": BoundaryIteration(nodes=16, points=14, iterations=16, price_points=48),
}
_FORWARD = {"fast": ForwardEquation(60, 3), "standard": ForwardEquation(100, 5), "high": ForwardEquation(400, 16)}
_PLANE_STEPS = {"fast": (128, 256), "standard": (512, 768), "high": (1536, 2048)}
"""For American exercise, and for Bermudan, whose kinks cost more."""


class Auto(Solver[Contract, Model]):
    """The best method for each option, at an `accuracy` of "fast", "standard" or "high"."""

    accuracy: str = "standard"

    handles = (*CappedFormula.handles, *Lattice.handles, WITH_ANY_DIVIDENDS, EUROPEAN, EARLY)

    def __post_init__(self) -> None:
        check_word(self, "accuracy", ACCURACIES)

    def explain(self, contract: Contract, model: Model) -> np.ndarray:
        """The method chosen for each option, as text for people to read; "" for an invalid option."""
        plan = make_plan(contract, model, self)
        return np.array([*map(repr, plan.solvers), ""])[plan.route]

    def routes(self, contract: Contract, model: Model) -> Routes:
        solvers: list[Solver] = [_ITERATION[self.accuracy], CappedFormula()]
        for solver in solvers:
            if solver.covers(contract, model):
                return solver.routes(contract, model)
        family: Callable[..., Routes] = self._on_spot
        if not Lattice().covers(contract, model):
            family = self._on_two_assets if isinstance(contract, Rainbow) else self._on_path
        return family(contract, model)

    def check(self, contract: Contract, model: Model) -> None:
        super().check(contract, model)
        check_precision(self.accuracy, contract)

    def _on_spot(self, contract: SpotContract, model: OneAsset) -> Routes:
        formulas = BlackScholesFormula(), DigitalFormula(), BarrierFormula(), TouchFormula(), Transform()
        routes = _european(contract, model, *formulas)
        if type(contract) is Vanilla and contract.exercise_dates is None:
            routes += self._shortcuts(contract, model)
        return routes + Lattice(accuracy=self.accuracy).routes(contract, model)

    def _shortcuts(self, contract: Vanilla, model: OneAsset) -> Routes:
        """For calls and puts that need no rollback of their own."""
        forward = _FORWARD[self.accuracy]
        flat: Solver = _ITERATION[self.accuracy]
        european = contract.with_fields(exercise="european")
        if isinstance(model, LocalVol) and model.shape == () and forward.covers(european, model):
            return forward.shortcuts(contract, model)
        if flat.covers(contract, model.with_fields(dividends=None)):
            # Under `jit` every route is compiled, and these would double the wait.
            return [] if is_staging() else only_where(~pays_in_life(contract, model), flat.routes(contract, model))
        is_lognormal = model.jumps is None and model.factor() is None
        if isinstance(model, Affine) and not is_lognormal and model.dividends is None and contract.european is not True:
            return only_where(_always_waits(contract, model), Transform().routes(contract, model))
        return []

    def _on_path(self, contract: PathOption, model: BlackScholes) -> Routes:
        quick = _european(contract, model, *european_solvers(self.accuracy))
        return quick + lattice_for(self.accuracy, contract).routes(contract, model)

    def _on_two_assets(self, contract: Rainbow, model: TwoAssets) -> Routes:
        limit, formula = european_solver(contract).routes(contract, model)
        lattice = PlaneLattice(_PLANE_STEPS[self.accuracy][contract.exercise_dates is not None])
        held = contract.european is True or contract.european | _never_exercised(contract, model)
        return [limit, Route(held, formula.solver), Route(True, lattice)]


def _european(contract: Contract, model: Model, *solvers: Solver) -> Routes:
    """Routes that take the European options to the first solver that covers them. Further routes must follow."""
    for solver in solvers:
        if contract.european is not False and solver.covers(contract, model):
            return only_where(contract.european & solver.applies(contract, model), solver.routes(contract, model))
    return []


def _always_waits(contract: Vanilla, model: Affine) -> Mask:
    """Without dividends, where waiting costs nothing: for a call, if no rate is below 0 and no yield above."""
    (least_rate, most_rate), (least_yield, most_yield) = extremes(model.rate), extremes(model.dividend_yield)
    call, put = (least_rate >= 0) & (most_yield <= 0), (least_yield >= 0) & (most_rate <= 0)
    return (contract.sign > 0) & call | (contract.sign < 0) & put


def _never_exercised(contract: Rainbow, model: TwoAssets) -> Mask:
    """Where the payoff is convex and waiting costs nothing at any spots."""
    sign, interest = contract.sign, model.flat_rate * contract.strike
    never = (contract.linear | ((sign > 0) == (contract.on == "max"))) & (sign * interest >= 0)
    for units, asset in zip(contract.holdings, model.flat_assets, strict=True):
        never = never & (sign * units * asset.dividend_yield <= 0)
    return never
