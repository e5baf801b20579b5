"""Grid sizes for each level of accuracy."""

from jaxlat.contracts import Lookback
from jaxlat.solvers.base import Solver
from jaxlat.solvers.path.asian_formulas import GeometricAsianFormula
from jaxlat.solvers.path.averaging import PathOption
from jaxlat.solvers.path.lattice import PathLattice
from jaxlat.solvers.path.lookback_formula import LookbackFormula
from jaxlat.solvers.path.vecer import VecerGrid

_VECER = {"fast": (48, 8, 1), "standard": (128, 24, 1), "high": (320, 48, 2)}
_FLOATING = {"fast": (32, 4, 92, 20), "standard": (64, 8, 184, 28), "high": (128, 16, 368, 40)}
_AVERAGE = {"fast": (24, 2, 48, 84), "standard": (64, 2, 76, 140), "high": (128, 4, 152, 240)}
_EXTREME = {"fast": (32, 2, 68, 48), "standard": (64, 4, 140, 68), "high": (128, 8, 280, 136)}


def vecer_for(accuracy: str) -> VecerGrid:
    return VecerGrid(*_VECER[accuracy])


def european_solvers(accuracy: str) -> tuple[Solver, ...]:
    return GeometricAsianFormula(), LookbackFormula(), vecer_for(accuracy)


def lattice_for(accuracy: str, contract: PathOption) -> PathLattice:
    sizes = _FLOATING if contract.strike is None else _EXTREME if isinstance(contract, Lookback) else _AVERAGE
    return PathLattice(*sizes[accuracy], european_solvers(accuracy))
