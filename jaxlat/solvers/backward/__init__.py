"""The one backward driver, and what its schemes share: grids, the crossing of dates and the read-out."""

from jaxlat.solvers.backward.bounds import with_exercise_today, within_bounds
from jaxlat.solvers.backward.driver import BackwardSolver, Scheme, State, limit_route, roll_back
from jaxlat.solvers.backward.grid import Grid, to_logs, to_spots
from jaxlat.solvers.backward.problem import Layers, Leg, Mesh, Problem, gain_line, payoff_breaks

__all__ = [
    "BackwardSolver",
    "Grid",
    "Layers",
    "Leg",
    "Mesh",
    "Problem",
    "Scheme",
    "State",
    "gain_line",
    "limit_route",
    "payoff_breaks",
    "roll_back",
    "to_logs",
    "to_spots",
    "with_exercise_today",
    "within_bounds",
]
