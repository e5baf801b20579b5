"""What the lattice asks of a contract on one asset: its payoff and its barriers."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts.base import Contract
from jaxlat.numerics.arrays import Numeric
from jaxlat.record import not_after


class Side(NamedTuple):
    """One option's lower or upper barrier at some time."""

    direction: int
    """1 for a lower barrier and -1 for an upper one: the way to the spots that survive."""
    exists: Array
    level: Array
    growth: Numeric


class Barriers(NamedTuple):
    """Levels that end a contract or start it. The fields mean what those of `Barrier` do."""

    lower: Array | None = None
    upper: Array | None = None
    knock: str = "out"
    rebate: Numeric = 0.0
    lower_growth: Numeric = 0.0
    upper_growth: Numeric = 0.0
    window: tuple[Array, Array] | None = None
    monitoring: Array | None = None

    def sides(self, time: Array) -> list[Side]:
        """The barriers given, as they stand at `time`. In a mixed book a level of 0 or inf does not exist."""
        found = []
        for direction, level, growth in ((1, self.lower, self.lower_growth), (-1, self.upper, self.upper_growth)):
            if level is not None:
                exists = level > 0 if direction == 1 else level < np.inf
                found.append(Side(direction, exists, jnp.where(exists, level, 1) * jnp.exp(growth * time), growth))
        return found

    def are_passed(self, spot: Array, time: Array) -> Array:
        """Whether the spot is at or past a barrier."""
        tests = [side.exists & (side.direction * (spot - side.level) <= 0) for side in self.sides(time)]
        return tests[0] | tests[-1]

    def are_live(self, times: Array) -> Array:
        """Whether each time is in the window, which includes both its ends."""
        if self.window is None:
            return jnp.ones_like(times, bool)
        return not_after(self.window[0], times) & not_after(times, self.window[1])

    def are_hit_today(self, spot: Array) -> Array:
        today = jnp.zeros_like(spot)
        watched = self.are_live(today) & (self.monitoring is None or (self.monitoring == 0).any())
        return watched & self.are_passed(spot, today)


class SpotContract(Contract):
    """A contract that pays a function of the spot. Derive from it directly, and the lattice prices yours.

    Define `exercise_value`. Declare an `exercise` field to allow early exercise, and define `barriers` to add those.
    Each method sees one option, whose fields are JAX arrays.
    """

    is_interface: ClassVar[bool] = True

    def exercise_value(self, spot: Array) -> Array:
        """What the holder receives, at each spot, on exercise or at expiry."""
        raise NotImplementedError(f"{type(self).__name__} must define exercise_value(spot)")

    def paying_range(self) -> tuple[Numeric, Numeric] | None:
        """The spots between which the payoff is `gain`, which must be positive and linear; outside them it is 0.

        The default, None, leaves the lattice to find the payoff's kinks and jumps by sampling it. That is slower, and
        derivatives then miss the movement of a jump.
        """
        return None

    @property
    def has_linear_gain(self) -> bool:
        return type(self).paying_range is not SpotContract.paying_range

    def gain(self, spot: Array) -> Array:
        """The payoff within `paying_range`, continued in a straight line beyond it."""
        return self.exercise_value(spot)

    def barriers(self) -> Barriers | None:
        """The levels at which the contract is knocked out or in."""
        return None
