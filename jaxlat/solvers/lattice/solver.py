"""The lattice for any contract on one asset, under any one-asset model."""

from jaxlat.contracts import SpotContract
from jaxlat.models import Diffusion
from jaxlat.solvers.base import Route, Solver, check_count, check_precision, check_word
from jaxlat.solvers.lattice.engine import MAX_STEPS, EventLattice, UnroutedLattice
from jaxlat.solvers.lattice.flat import SmoothLattice

_STEPS = {"fast": (64, 128), "standard": (256, 512), "high": (2048, 4096)}
"""For flat parameters, where two lattices are extrapolated, and for all else."""


class Lattice(Solver[SpotContract, Diffusion]):
    """The most accurate lattice for its cost. Its time grid lands on every dividend, date and curve knot.

    Args:
        steps: time steps over the life of an option without events. Early or dense dates add to them.
        accuracy: "fast", "standard" (the default) or "high", in place of `steps`: the counts that `Auto` uses.
    """

    steps: int | None = None
    accuracy: str | None = None

    handles = EventLattice.handles

    def __post_init__(self) -> None:
        if self.steps is not None and self.accuracy is not None:
            raise ValueError("Lattice: give steps or accuracy, not both")
        if self.steps is not None:
            check_count(self, "steps", 4, MAX_STEPS)
        if self.accuracy is not None:
            check_word(self, "accuracy", _STEPS)

    def check(self, contract: SpotContract, model: Diffusion) -> None:
        super().check(contract, model)
        check_precision(self.accuracy, contract)

    def routes(self, contract: SpotContract, model: Diffusion) -> list[Route]:
        flat, general = (self.steps,) * 2 if self.steps else _STEPS[self.accuracy or "standard"]
        smooth = SmoothLattice(flat)
        solver: Solver = smooth if smooth.covers(contract, model) else EventLattice(general)
        return solver.routes(contract, model)


def smooth_counterpart(steps: int, model: Diffusion, precise: bool = False) -> Solver:
    """The smooth lattice that stands in for a textbook tree: for its derivatives or, if `precise`, its error."""
    steps = min(max(steps // 2, 64), 2048)
    if model.dividends is None:
        return SmoothLattice(steps, extrapolated=precise)
    return UnroutedLattice(4 * steps if precise else 2 * steps)
