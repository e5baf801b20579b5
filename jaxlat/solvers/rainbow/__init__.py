"""Methods for options on two assets."""

from jaxlat.solvers.rainbow.multinomial import TwoAssetLattice

__all__ = ["TwoAssetLattice"]
