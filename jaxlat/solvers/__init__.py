"""How a price is computed. Pass one of these to a verb; the default is `Auto()`."""

from jaxlat.solvers.american.accelerated import AcceleratedBinomial
from jaxlat.solvers.american.compound import BunchJohnson, GeskeJohnson
from jaxlat.solvers.american.diagonal import DiagonalBinomial
from jaxlat.solvers.american.integral import KimIntegral
from jaxlat.solvers.american.lines import MethodOfLines
from jaxlat.solvers.american.quadratic import BaroneAdesiWhaley
from jaxlat.solvers.american.regressions import LBA, LUBA
from jaxlat.solvers.analytic import Analytic
from jaxlat.solvers.auto import Auto
from jaxlat.solvers.barrier.rogers_stapleton import RogersStapleton
from jaxlat.solvers.base import Solver
from jaxlat.solvers.boundary.solver import BoundaryIteration
from jaxlat.solvers.general import Lattice
from jaxlat.solvers.lattice.trees import BBS, BBSR, Binomial, Trinomial
from jaxlat.solvers.path.approximations import Curran, TurnbullWakeman
from jaxlat.solvers.path.average_tree import AverageTree
from jaxlat.solvers.rainbow.multinomial import TwoAssetLattice
from jaxlat.solvers.richardson import Richardson

__all__ = [
    "BBS",
    "BBSR",
    "LBA",
    "LUBA",
    "AcceleratedBinomial",
    "Analytic",
    "Auto",
    "AverageTree",
    "BaroneAdesiWhaley",
    "Binomial",
    "BoundaryIteration",
    "BunchJohnson",
    "Curran",
    "DiagonalBinomial",
    "GeskeJohnson",
    "KimIntegral",
    "Lattice",
    "MethodOfLines",
    "Richardson",
    "RogersStapleton",
    "Solver",
    "Trinomial",
    "TurnbullWakeman",
    "TwoAssetLattice",
]
