"""`Auto` for one asset with dividends, curves, local vol, Bermudan exercise or barriers."""

from typing import Any

from jaxlat.solvers.analytic.barrier import closed_form_routes
from jaxlat.solvers.analytic.vanilla import BlackScholesFormula
from jaxlat.solvers.base import Route
from jaxlat.solvers.general import Lattice

HANDLES = Lattice.handles


def routes(accuracy: str, contract: Any, model: Any) -> list[Route]:
    formula = BlackScholesFormula()
    european = [Route(contract.european, formula)] if formula.covers(contract.features() | model.features()) else []
    return [*european, *closed_form_routes(contract, model), *Lattice(accuracy=accuracy).routes(contract, model)]
