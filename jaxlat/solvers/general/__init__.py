"""The lattice that `Auto` falls back on."""

from typing import Any

from jaxlat.solvers.base import AMERICAN, Route, Solver, check_count
from jaxlat.solvers.lattice.smooth import SmoothLattice

__all__ = ["Lattice"]


class Lattice(Solver):
    """The most accurate lattice for its cost."""

    steps: int = 128

    handles = ({"Vanilla", "Custom", AMERICAN},)

    def __post_init__(self) -> None:
        check_count(self, "steps", 4, 100_000)

    def routes(self, contract: Any, model: Any) -> list[Route]:
        return SmoothLattice(self.steps).routes(contract, model)


def smooth_twin(steps: int, model: Any, precise: bool = False) -> Solver:
    """The smooth lattice that stands in for a textbook tree: for its derivatives or, if `precise`, its error."""
    return SmoothLattice(min(max(steps // 2, 64), 2048), extrapolated=precise)
