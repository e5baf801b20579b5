"""Grid sizes for each level of accuracy."""

from typing import Any

from jaxlat.contracts import Lookback
from jaxlat.solvers.path.lattice import PathLattice
from jaxlat.solvers.path.vecer import VecerGrid

_VECER = {"fast": (48, 8, 1), "standard": (128, 24, 1), "high": (384, 48, 2)}
_ONE_DIMENSION = {"fast": (32, 2, 68, 1), "standard": (64, 8, 198, 1), "high": (128, 16, 396, 1)}
_AVERAGE = {"fast": (24, 2, 34, 68), "standard": (64, 2, 68, 140), "high": (96, 4, 99, 280)}
_EXTREME = {"fast": (32, 2, 68, 24), "standard": (64, 4, 140, 48), "high": (128, 8, 280, 68)}


def vecer_for(accuracy: str) -> VecerGrid:
    return VecerGrid(*_VECER[accuracy])


def lattice_for(accuracy: str, contract: Any) -> PathLattice:
    sizes = _ONE_DIMENSION if contract.strike is None else _EXTREME if isinstance(contract, Lookback) else _AVERAGE
    return PathLattice(*sizes[accuracy])
