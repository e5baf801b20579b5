"""The default solver, which picks a method for each option."""

import numpy as np

from jaxlat.contracts import Capped, Contract, Rainbow, SpotContract, Vanilla
from jaxlat.features import Term
from jaxlat.models import Affine, BlackScholes, Diffusion, Flat, LocalVol, Model, TwoAssets
from jaxlat.models.curve import extremes
from jaxlat.numerics.arrays import Mask, is_staging, is_traced, may_hold
from jaxlat.solvers.american.iteration import BoundaryIteration
from jaxlat.solvers.analytic.barrier import BarrierFormula
from jaxlat.solvers.analytic.capped import CappedFormula
from jaxlat.solvers.analytic.digital import DigitalFormula, TouchFormula
from jaxlat.solvers.analytic.transform import Transform
from jaxlat.solvers.analytic.vanilla import BlackScholesFormula
from jaxlat.solvers.base import ACCURACIES, Route, Solver, check_precision, check_word
from jaxlat.solvers.implicit.backward import BackwardEquation, has_high_wings, is_steep
from jaxlat.solvers.implicit.forward import ForwardEquation
from jaxlat.solvers.lattice.solver import Lattice
from jaxlat.solvers.limits import Deterministic, has_no_variance
from jaxlat.solvers.path.averaging import PathOption
from jaxlat.solvers.path.presets import european_solvers, lattice_for
from jaxlat.solvers.path.state import WITH_ANY_DIVIDENDS
from jaxlat.solvers.plan import make_plan
from jaxlat.solvers.timeline import pays_in_life
from jaxlat.solvers.two_factor.adi import AdiLattice
from jaxlat.solvers.two_factor.formulas import EARLY, EUROPEAN
from jaxlat.solvers.two_factor.plane import PlaneLattice, european_solver

_ITERATION = {
    "fast": BoundaryIteration(nodes=6, points=5, iterations=4, price_points=12),
    "standard": BoundaryIteration(),
    "high": BoundaryIteration(nodes=16, points=14, iterations=16, price_points=48),
}
_EQUATIONS = {
    "fast": (ForwardEquation(60, 3), BackwardEquation(20, (6, 24)), BackwardEquation(40, (16, 16), 2)),
    "standard": (ForwardEquation(100, 5), BackwardEquation(32, (12, 64)), BackwardEquation(80, (32, 32), 3)),
    "high": (ForwardEquation(400, 16), BackwardEquation(160, (32, 128), 4), BackwardEquation(320, (64, 64), 8)),
}
"""For European vanillas under one surface, for other vanillas, and for contracts with further kinks and jumps."""
_PLANE_STEPS = {"fast": (128, 256), "standard": (512, 768), "high": (1536, 2048)}
"""For American exercise, and for Bermudan, whose kinks cost more."""
_ADI = {"fast": (24, 96, 14), "standard": (60, 160, 30), "high": (240, 512, 48)}
"""Steps, spots and variances."""


class _FlatVanillas(Solver[Vanilla, Flat]):
    accuracy: str

    handles = BoundaryIteration.handles

    def routes(self, contract: Vanilla, model: Flat) -> list[Route]:
        return _ITERATION[self.accuracy].routes(contract, model)


class _CappedOptions(Solver[Capped, Flat]):
    accuracy: str

    handles = CappedFormula.handles

    def routes(self, contract: Capped, model: Flat) -> list[Route]:
        return CappedFormula().routes(contract, model)


class _LocalVols(Solver[SpotContract, LocalVol]):
    accuracy: str

    handles = BackwardEquation.handles

    def covers(self, contract: Contract, model: Model, *more: Term) -> bool:
        return isinstance(model, LocalVol) and super().covers(contract, model, *more)

    def routes(self, contract: SpotContract, model: LocalVol) -> list[Route]:
        forward, plain, general = _EQUATIONS[self.accuracy]
        # The forward equation copes with vols of 0, so a gradient in them need not carry a route for that limit.
        still = (contract.expiry == 0) | (model.spot == 0) if is_traced(model) else has_no_variance(contract, model)
        routes = [Route(still, Deterministic())]
        is_plain = contract.exercise_dates is None and forward.covers(contract.with_fields(exercise="european"), model)
        if is_plain and model.shape == ():
            routes.append(Route(contract.european, forward))
            if contract.european is True:
                return routes
        implicit = has_high_wings(contract, model) | (is_plain and ~is_steep(contract, model))
        lattice = Lattice(accuracy=self.accuracy).routes(contract, model)
        return [*routes, Route(implicit, plain if is_plain else general), *lattice]


class _SpotContracts(Solver[SpotContract, Diffusion]):
    accuracy: str

    handles = Lattice.handles

    def routes(self, contract: SpotContract, model: Diffusion) -> list[Route]:
        formulas = BlackScholesFormula(), DigitalFormula(), BarrierFormula(), TouchFormula()
        routes = _european(contract, model, *formulas)
        flat: Solver = _FlatVanillas(self.accuracy)
        # Under `jit` every route is compiled, and these would double the wait.
        if flat.covers(contract, model.with_fields(dividends=None)) and not is_staging():
            unpaid = ~pays_in_life(contract, model)
            routes += [Route(unpaid & when, each) for when, each in flat.routes(contract, model)]
            if not may_hold(~unpaid):
                return routes
        return [*routes, *Lattice(accuracy=self.accuracy).routes(contract, model)]


class _AffineModels(Solver[SpotContract, Affine]):
    accuracy: str

    handles = AdiLattice.handles

    def routes(self, contract: SpotContract, model: Affine) -> list[Route]:
        routes = _european(contract, model, Transform())
        if routes and contract.european is True:
            return routes
        if type(contract) is Vanilla and model.dividends is None and contract.european is not True:
            waits = _always_waits(contract, model)
            routes += [Route(waits & when, each) for when, each in Transform().routes(contract, model)]
        return [*routes, *AdiLattice(*_ADI[self.accuracy]).routes(contract, model)]


class _PathOptions(Solver[PathOption, BlackScholes]):
    accuracy: str

    handles = (WITH_ANY_DIVIDENDS,)

    def routes(self, contract: PathOption, model: BlackScholes) -> list[Route]:
        quick = _european(contract, model, *european_solvers(self.accuracy))
        return [*quick, *lattice_for(self.accuracy, contract).routes(contract, model)]


class _Rainbows(Solver[Rainbow, TwoAssets]):
    accuracy: str

    handles = (EUROPEAN, EARLY)

    def routes(self, contract: Rainbow, model: TwoAssets) -> list[Route]:
        limit, formula = european_solver(contract).routes(contract, model)
        lattice = PlaneLattice(_PLANE_STEPS[self.accuracy][Term.BERMUDAN in contract.features()])
        held = contract.european is True or contract.european | _never_exercised(contract, model)
        return [limit, Route(held, formula.solver), Route(True, lattice)]


_FAMILIES = (_FlatVanillas, _CappedOptions, _LocalVols, _SpotContracts, _AffineModels, _PathOptions, _Rainbows)
"""The first that covers a batch routes it."""


class Auto(Solver[Contract, Model]):
    """The best method for each option, at an `accuracy` of "fast", "standard" or "high"."""

    accuracy: str = "standard"

    handles = tuple(features for family in _FAMILIES for features in family.handles)

    def __post_init__(self) -> None:
        check_word(self, "accuracy", ACCURACIES)

    def explain(self, contract: Contract, model: Model) -> np.ndarray:
        """The method chosen for each option, as text for people to read; "" for an invalid option."""
        plan = make_plan(contract, model, self)
        return np.array([*map(repr, plan.solvers), ""])[plan.route]

    def routes(self, contract: Contract, model: Model) -> list[Route]:
        families: list[Solver] = [family(self.accuracy) for family in _FAMILIES]
        return next(family for family in families if family.covers(contract, model)).routes(contract, model)

    def check(self, contract: Contract, model: Model) -> None:
        super().check(contract, model)
        check_precision(self.accuracy, contract)


def _european(contract: Contract, model: Model, *solvers: Solver) -> list[Route]:
    """Routes that take the European options to the first solver that covers them. Further routes must follow."""
    for solver in solvers:
        if contract.european is not False and solver.covers(contract, model):
            applies = contract.european & solver.applies(contract, model)
            return [Route(applies & when, each) for when, each in solver.routes(contract, model)]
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
