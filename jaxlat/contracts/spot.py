"""What the lattice asks of a contract on one asset: its payoff and its barriers."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts.base import Contract
from jaxlat.numerics.arrays import Numeric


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

    @property
    def form_corridor(self) -> bool:
        """Whether there are two, watched continuously."""
        return self.monitoring is None and self.lower is not None and self.upper is not None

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

    def are_live(self, times: Array, tolerance: Numeric = 0) -> Array:
        """Whether each time is in the window, which includes both its ends."""
        start, end = self.window or (0, np.inf)
        return (times >= start - tolerance) & (times <= end + tolerance)

    def are_hit_today(self, spot: Array) -> Array:
        today = jnp.zeros_like(spot)
        watched = self.are_live(today) & (self.monitoring is None or (self.monitoring == 0).any())
        return watched & self.are_passed(spot, today)


class SpotContract(Contract):
    """A contract that pays a function of the spot. Derive from it directly, and the lattice prices yours.

    Define `exercise_value` or, if the payoff is the positive part of a straight line, `gain`. Declare an `exercise`
    field to allow early exercise, and define `barriers` to add those. Write them with arithmetic and `jax.numpy`.
    """

    is_interface: ClassVar[bool] = True

    def exercise_value(self, spot: Array) -> Array:
        """What the holder receives, at each spot, on exercise or at expiry."""
        if not self.has_linear_gain:
            raise NotImplementedError(f"{type(self).__name__} must define exercise_value(spot) or gain(spot)")
        gain, (low, high) = self.gain(spot), self.paying_range() or (-np.inf, np.inf)
        return jnp.where((gain > 0) & (spot > low) & (spot < high), gain, 0)

    def gain(self, spot: Array) -> Array:
        """The straight line whose positive part is the payoff.

        Without one, the lattice finds the payoff's kinks and jumps by sampling it. That is slower, and derivatives
        then miss the movement of a jump.
        """
        return self.exercise_value(spot)

    @property
    def has_linear_gain(self) -> bool:
        return type(self).gain is not SpotContract.gain

    def paying_range(self) -> tuple[Numeric, Numeric] | None:
        """For a European contract with a `gain`: the two spots between which it is paid, if not everywhere."""
        return None

    def barriers(self) -> Barriers | None:
        """The levels at which the contract is knocked out or in."""
        return None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.paying_range() is not None and (self.european is not True or not self.has_linear_gain):
            raise TypeError(f"{type(self).__name__} has a paying_range, so it must be European and define gain(spot)")
