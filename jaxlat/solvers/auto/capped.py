"""`Auto` for capped options: the closed form, at every accuracy."""

from typing import Any

from jaxlat.solvers.analytic.capped import CappedFormula
from jaxlat.solvers.base import Route

HANDLES = CappedFormula.handles


def routes(accuracy: str, contract: Any, model: Any) -> list[Route]:
    return CappedFormula().routes(contract, model)
