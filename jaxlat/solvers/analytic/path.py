"""The closed forms for Asian and lookback options."""

from jaxlat.solvers.analytic.asian import GeometricAsianFormula, ZeroStrikeAsianFormula
from jaxlat.solvers.analytic.lookback import LookbackFormula
from jaxlat.solvers.base import Solver

FORMULAS: tuple[Solver, ...] = (GeometricAsianFormula(), ZeroStrikeAsianFormula(), LookbackFormula())
