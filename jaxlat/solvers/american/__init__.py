"""The published methods for American calls and puts."""

from jaxlat.solvers.american.accelerated import AcceleratedBinomial
from jaxlat.solvers.american.compound import BunchJohnson, GeskeJohnson
from jaxlat.solvers.american.diagonal import DiagonalBinomial
from jaxlat.solvers.american.integral import KimIntegral
from jaxlat.solvers.american.lines import MethodOfLines
from jaxlat.solvers.american.quadratic import BaroneAdesiWhaley
from jaxlat.solvers.american.regressions import LBA, LUBA

__all__ = [
    "LBA",
    "LUBA",
    "AcceleratedBinomial",
    "BaroneAdesiWhaley",
    "BunchJohnson",
    "DiagonalBinomial",
    "GeskeJohnson",
    "KimIntegral",
    "MethodOfLines",
]
