"""`Auto` for Asian and lookback options."""

from typing import Any

from jaxlat.solvers.analytic.asian import GeometricAsianFormula
from jaxlat.solvers.analytic.lookback import LookbackFormula
from jaxlat.solvers.base import AMERICAN, Route
from jaxlat.solvers.path.certain import EVERYTHING
from jaxlat.solvers.path.presets import lattice_for, vecer_for

HANDLES = (EVERYTHING,)


def routes(accuracy: str, contract: Any, model: Any) -> list[Route]:
    features = (contract.features() | model.features()) - {AMERICAN}
    lattice = lattice_for(accuracy, contract).routes(contract, model)
    for solver in (GeometricAsianFormula(), LookbackFormula(), vecer_for(accuracy)):
        if solver.covers(features):
            european = [Route(contract.european & when, each) for when, each in solver.routes(contract, model)]
            return [*european, *lattice]
    return lattice
