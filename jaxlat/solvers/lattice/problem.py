"""One option as the induction sees it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.models import Diffusion
from jaxlat.numerics import fusion
from jaxlat.numerics.arrays import Numeric
from jaxlat.numerics.loops import Value, if_any_in_chunk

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

    @property
    def has_steady_steps(self) -> bool:
        """Whether a step's terms hold for a whole period. Otherwise they are worked out again after each block."""
        return self.model.is_lognormal and self.contract.has_linear_gain

    @property
    def keeps_in_step(self) -> bool:
        """Whether the options of a chunk cross their dates together, in loops whose length the data decide."""
        return not (self.reversible or fusion.reach() > 0)

    @property
    def fuses(self) -> bool:
        """Whether each kernel takes several steps."""
        return fusion.reach() > 0 and self.has_steady_steps and not (self.reversible or self.widens)

    def if_needed(self, needed: Array, work: Callable[[], Value], otherwise: Value) -> Value:
        """Beside long blocks of fused steps, such work costs less than asking the device whether to do it."""
        return work() if self.fuses else if_any_in_chunk(needed, work, otherwise)

    def on_barrier(self, barriers: Barriers, layers: Layers, gain: Array) -> Numeric:
        """The value on touching a watched barrier. An American holder can exercise an instant before."""
        if barriers.knock == "in":
            return layers[0]
        if self.contract.american is False:
            return barriers.rebate
        return jnp.where(self.contract.american & (gain > barriers.rebate), gain, barriers.rebate)
