"""One option as the driver sees it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.models import OneAsset, is_escrowed
from jaxlat.numerics import Numeric, Pair, Stretch, Value, epsilon, fusion, if_any_in_chunk, once, quotient, with_slope
from jaxlat.solvers.backward.grid import Grid, to_spots
from jaxlat.solvers.timeline import Period, guards_of

Layers = tuple[Array, ...]
"""The values at the nodes, in each of the contract's states. A `Mesh` adds a first axis for its factors."""


class Mesh(NamedTuple):
    """Nodes that keep their places, and so their values, from one period to the next."""

    stretch: Stretch | None
    """Without one they are evenly spaced."""
    places: Array
    factors: Array
    """The nodes of the second factor: just one if the model has none."""


class Problem(NamedTuple):
    contract: SpotContract
    model: OneAsset
    root: Array
    """The risky part of today's spot, without derivatives. Nodes are placed by the log of their ratio to it."""
    spread: Numeric
    """How far, in log, the spots that share this rollback lie to either side of the root."""
    finest: Array
    """On closer nodes, rounding would swamp gamma."""
    nodes: Array
    """0, 1, 2, ..."""
    reversible: bool
    """Whether the loops must allow reverse-mode differentiation."""
    mesh: Mesh | None = None
    """Without one, each period has evenly spaced nodes of its own."""

    @property
    def stretch(self) -> Stretch | None:
        return self.mesh.stretch if self.mesh else None

    @property
    def guards(self) -> Barriers | None:
        return guards_of(self.contract)

    @property
    def early(self) -> bool:
        """Whether there may be exercise between dates."""
        return self.contract.american is not False

    @property
    def widens(self) -> bool:
        """Whether the nodes may have to follow two barriers that move apart."""
        return self.guards is not None and self.guards.form_corridor

    @property
    def keeps_in_step(self) -> bool:
        """Whether the options of a chunk cross their dates together, in loops whose length the data decide."""
        return not (self.reversible or fusion.reach() > 0)

    @property
    def fuses(self) -> bool:
        """Whether each kernel takes several steps."""
        steady = self.mesh is None and self.contract.has_linear_gain and not self.widens
        return fusion.reach() > 0 and steady and not self.reversible

    def if_needed(self, needed: Array, work: Callable[[], Value], otherwise: Value) -> Value:
        """The result of `work` or, if no option of the chunk needs it, perhaps `otherwise`.

        Beside long blocks of fused steps, such work costs less than asking the device whether to do it. In reverse
        mode a branch must fill a blank for all that the other stores, so the work stores nothing.
        """
        if self.fuses:
            return work()
        return if_any_in_chunk(needed, jax.checkpoint(work, prevent_cse=False) if self.reversible else work, otherwise)

    def on_barrier(self, barriers: Barriers, layers: Layers, gain: Array) -> Numeric:
        """The value on touching a watched barrier. An American holder can exercise an instant before."""
        if barriers.knock == "in":
            return layers[0]
        if self.contract.american is False:
            return barriers.rebate
        return jnp.where(self.contract.american & (gain > barriers.rebate), gain, barriers.rebate)


class Leg(NamedTuple):
    """One period of a problem, on its grid. Times count from the period's start."""

    problem: Problem
    period: Period
    grid: Grid

    def logs(self, time: Numeric) -> Array:
        mesh = self.problem.mesh
        return self.grid.logs(mesh.places if mesh else self.problem.nodes, time)

    def risky(self, time: Numeric) -> Array:
        """The part of each node's spot that the vol acts on."""
        return to_spots(self.problem.root, self.logs(time))

    def spots(self, risky: Array, time: Numeric) -> Array:
        return risky + self.period.escrow_at(time) if is_escrowed(self.problem.model) else risky

    def position(self, logs: Array, time: Numeric) -> Array:
        """Among the nodes."""
        places, stretch = self.grid.places(logs, time), self.problem.stretch
        return once(stretch.position(places)) if stretch else places


def gain_line(contract: SpotContract) -> Pair:
    """The cash and the units of the asset that a linear gain pays."""
    return with_slope(contract.gain, jnp.zeros_like(contract.expiry))


def payoff_breaks(contract: SpotContract) -> list[Array]:
    """The spots at which the payoff is known to have a kink or a jump. Any that it lacks is 0 or less, or infinite."""
    if not contract.has_linear_gain:
        return []
    cash, units = gain_line(contract)
    kink = quotient(-cash, units, units != 0)
    return [level + 0 * kink for level in contract.paying_range() or (kink,)]


def finest_spacing(contract: SpotContract, root: Array) -> Array:
    """Rounding adds eps * value / spacing**2 to gamma. Near a break the value is small, or gamma is large."""
    barriers = contract.barriers()
    levels = payoff_breaks(contract) + [side.level for side in (barriers.sides(0 * root) if barriers else ())]
    distance = jnp.min(abs(jnp.stack(levels) / root - 1)) if levels else 0 * root
    if contract.has_own_events:  # a note is worth about its notional at every spot
        distance = jnp.ones_like(root)
    return lax.stop_gradient(jnp.sqrt(epsilon(root) * jnp.clip(distance, 4e-3, 1)))
