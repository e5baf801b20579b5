"""One option as the induction sees it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.models import Diffusion
from jaxlat.numerics.arrays import Numeric

Layers = tuple[Array, ...]
"""The option's values at the nodes. For a knock-in, those of the option that it turns into come first."""


class Problem(NamedTuple):
    contract: SpotContract
    model: Diffusion
    root: Array
    """The risky part of today's spot, without derivatives. Nodes are placed by the log of their ratio to it."""
    spread: Numeric
    """How far, in log, the spots that share this lattice lie to either side of the root."""
    nodes: Array
    """0, 1, 2, ..."""
    reversible: bool
    """Whether the loops must allow reverse-mode differentiation."""

    @property
    def barriers(self) -> Barriers | None:
        return self.contract.barriers()

    @property
    def early(self) -> bool:
        """Whether there may be exercise between dates."""
        return self.contract.american is not False

    @property
    def widens(self) -> bool:
        """Whether the nodes may have to follow two barriers that move apart."""
        return self.barriers is not None and self.barriers.form_corridor

    def on_barrier(self, barriers: Barriers, layers: Layers, gain: Array) -> Numeric:
        """The value on touching a watched barrier. An American holder can exercise an instant before."""
        if barriers.knock == "in":
            return layers[0]
        if self.contract.american is False:
            return barriers.rebate
        return jnp.where(self.contract.american & (gain > barriers.rebate), gain, barriers.rebate)
