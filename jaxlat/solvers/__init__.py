"""How a price is computed. Pass one of these to a verb; the default is `Auto()`."""

from jaxlat.solvers.american.compound import BunchJohnson, GeskeJohnson
from jaxlat.solvers.american.integral import KimIntegral
from jaxlat.solvers.american.iteration import BoundaryIteration
from jaxlat.solvers.american.lines import MethodOfLines
from jaxlat.solvers.american.quadratic import BaroneAdesiWhaley
from jaxlat.solvers.american.regressions import LBA, LUBA
from jaxlat.solvers.auto import Auto
from jaxlat.solvers.base import PUBLIC_SOLVERS, Solver
from jaxlat.solvers.closed_form import Analytic
from jaxlat.solvers.lattice.solver import Lattice
from jaxlat.solvers.path.approximations import Curran, TurnbullWakeman
from jaxlat.solvers.richardson import Richardson
from jaxlat.solvers.trees.accelerated import AcceleratedBinomial
from jaxlat.solvers.trees.average_tree import AverageTree
from jaxlat.solvers.trees.diagonal import DiagonalBinomial
from jaxlat.solvers.trees.rogers_stapleton import RogersStapleton
from jaxlat.solvers.trees.textbook import BBS, BBSR, Binomial, Trinomial
from jaxlat.solvers.two_factor.multinomial import TwoAssetLattice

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

PUBLIC_SOLVERS.extend(globals()[name] for name in __all__)
