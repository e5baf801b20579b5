"""Closed forms."""

from typing import Any

from jaxlat.solvers.analytic import barrier, capped, path, rainbow
from jaxlat.solvers.analytic.vanilla import BlackScholesFormula
from jaxlat.solvers.base import Route, Solver

_FORMULAS = (BlackScholesFormula(), *capped.FORMULAS, *barrier.FORMULAS, *path.FORMULAS, *rainbow.FORMULAS)


class Analytic(Solver):
    """The closed form for the contract and model, where there is one."""

    handles = tuple(features for formula in _FORMULAS for features in formula.handles)

    def routes(self, contract: Any, model: Any) -> list[Route]:
        features = contract.features() | model.features()
        formula = next(formula for formula in _FORMULAS if formula.covers(features))
        return formula.routes(contract, model)
