"""`Auto` for vanilla and custom payoffs under flat parameters."""

from typing import Any

from jaxlat.contracts import Vanilla
from jaxlat.solvers.analytic.vanilla import BlackScholesFormula
from jaxlat.solvers.base import AMERICAN, Route
from jaxlat.solvers.lattice.smooth import SmoothLattice

HANDLES = ({"Vanilla", "Custom", AMERICAN},)

_STEPS = {"fast": 64, "standard": 256, "high": 2048}


def routes(accuracy: str, contract: Any, model: Any) -> list[Route]:
    lattice = SmoothLattice(_STEPS[accuracy]).routes(contract, model)
    if not isinstance(contract, Vanilla):
        return lattice
    return [Route(contract.european, BlackScholesFormula()), *lattice]
