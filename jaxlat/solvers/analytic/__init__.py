"""Closed forms for one asset."""

from jaxlat.solvers.analytic.barrier import BarrierFormula, DecidedBarrier, UnroutedBarrierFormula, is_decided, sides
from jaxlat.solvers.analytic.capped import CappedCall, CappedFormula
from jaxlat.solvers.analytic.digital import DigitalFormula, TouchFormula
from jaxlat.solvers.analytic.scaled import ScaledCall
from jaxlat.solvers.analytic.transform import Transform
from jaxlat.solvers.analytic.vanilla import BlackScholesFormula, black, black_with_limits, european, present_values

__all__ = [
    "BarrierFormula",
    "BlackScholesFormula",
    "CappedCall",
    "CappedFormula",
    "DecidedBarrier",
    "DigitalFormula",
    "ScaledCall",
    "TouchFormula",
    "Transform",
    "UnroutedBarrierFormula",
    "black",
    "black_with_limits",
    "european",
    "is_decided",
    "present_values",
    "sides",
]
