"""One option as the induction sees it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Barrier, Vanilla
from jaxlat.numerics.arrays import Numeric
from jaxlat.solvers.timeline import has_corridor

Layers = tuple[Array, ...]
"""The option's values at the nodes. For a knock-in, those of the vanilla that it turns into come first."""


class Problem(NamedTuple):
    contract: Any
    model: Any
    root: Array
    """The risky part of today's spot, without derivatives."""
    nodes: Array
    """0, 1, 2, ..."""
    early: bool
    """Whether exercise between dates may pay."""

    @property
    def knock(self) -> str | None:
        return self.contract.knock if isinstance(self.contract, Barrier) else None

    @property
    def widens(self) -> bool:
        """Whether the nodes may have to follow two barriers that move apart."""
        return has_corridor(self.contract)

    def gain(self, spots: Array) -> Array:
        """What exercise pays, without a call's or a put's floor at 0, so that it is smooth."""
        contract = self.contract
        if isinstance(contract, Vanilla):
            return contract.sign * (spots - contract.strike)
        return contract.exercise_value(spots)

    def on_barrier(self, layers: Layers, gain: Array) -> Numeric:
        """The value on touching a watched barrier. An American holder can exercise an instant before."""
        if self.knock == "in":
            return layers[0]
        if self.contract.american is False:
            return self.contract.rebate
        return jnp.where(self.contract.american & (gain > self.contract.rebate), gain, self.contract.rebate)
