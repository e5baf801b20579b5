"""Placeholder."""

from jaxlat.solvers.base import Solver

FORMULAS: tuple[Solver, ...] = ()
