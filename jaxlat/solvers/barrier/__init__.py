"""Published methods for barrier options."""

from jaxlat.solvers.barrier.rogers_stapleton import RogersStapleton

__all__ = ["RogersStapleton"]
