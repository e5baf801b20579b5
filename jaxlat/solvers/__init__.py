"""How a price is computed. Pass one of these to a verb; the default is `Auto()`."""

from jaxlat.solvers import american, barrier, general, path, rainbow
from jaxlat.solvers.american import *  # noqa: F403
from jaxlat.solvers.analytic import Analytic
from jaxlat.solvers.auto import Auto
from jaxlat.solvers.barrier import *  # noqa: F403
from jaxlat.solvers.base import Solver
from jaxlat.solvers.boundary.solver import BoundaryIteration
from jaxlat.solvers.general import *  # noqa: F403
from jaxlat.solvers.lattice.trees import BBS, BBSR, Binomial, Trinomial
from jaxlat.solvers.path import *  # noqa: F403
from jaxlat.solvers.rainbow import *  # noqa: F403
from jaxlat.solvers.richardson import Richardson

__all__ = ["BBS", "BBSR", "Analytic", "Auto", "Binomial", "BoundaryIteration", "Richardson", "Solver", "Trinomial"]
__all__ += american.__all__ + barrier.__all__ + general.__all__ + path.__all__ + rainbow.__all__
