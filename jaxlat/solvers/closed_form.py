"""`Analytic`, which finds the closed form for a contract and a model."""

from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.solvers.analytic import (
    BarrierFormula,
    BlackScholesFormula,
    CappedFormula,
    DigitalFormula,
    TouchFormula,
    Transform,
)
from jaxlat.solvers.base import Routes, Solver
from jaxlat.solvers.path.asian_formulas import GeometricAsianFormula, ZeroStrikeAsianFormula
from jaxlat.solvers.path.lookback_formula import LookbackFormula
from jaxlat.solvers.two_factor.formulas import Stulz

_FORMULAS: tuple[Solver, ...] = (
    BlackScholesFormula(),
    DigitalFormula(),
    CappedFormula(),
    BarrierFormula(),
    TouchFormula(),
    GeometricAsianFormula(),
    ZeroStrikeAsianFormula(),
    LookbackFormula(),
    Stulz(),
    Transform(),
)


class Analytic(Solver[Contract, Model]):
    """The closed form for the contract and model, where there is one."""

    handles = tuple(features for formula in _FORMULAS for features in formula.handles)

    def routes(self, contract: Contract, model: Model) -> Routes:
        return next(formula for formula in _FORMULAS if formula.covers(contract, model)).routes(contract, model)
