"""Methods for options that depend on the spot's path: Asians and lookbacks."""

from jaxlat.solvers.path.approximations import Curran, TurnbullWakeman
from jaxlat.solvers.path.average_tree import AverageTree

__all__ = ["AverageTree", "Curran", "TurnbullWakeman"]
