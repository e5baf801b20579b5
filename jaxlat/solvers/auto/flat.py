"""`Auto` for vanilla and custom payoffs under flat parameters."""

from typing import Any

from jaxlat.contracts import Vanilla
from jaxlat.solvers.base import AMERICAN, Route
from jaxlat.solvers.boundary.solver import BoundaryIteration
from jaxlat.solvers.lattice.smooth import SmoothLattice

HANDLES = ({"Vanilla", "Custom", AMERICAN},)

_VANILLA = {
    "fast": BoundaryIteration(nodes=6, points=5, iterations=4, price_points=12),
    "standard": BoundaryIteration(),
    "high": BoundaryIteration(nodes=16, points=14, iterations=16, price_points=48),
}
_CUSTOM = {"fast": SmoothLattice(64), "standard": SmoothLattice(256), "high": SmoothLattice(2048)}


def routes(accuracy: str, contract: Any, model: Any) -> list[Route]:
    return (_VANILLA if isinstance(contract, Vanilla) else _CUSTOM)[accuracy].routes(contract, model)
