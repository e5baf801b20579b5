"""What the backward driver asks of a contract on one asset: its payoff, its barriers and its events."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts.base import Contract
from jaxlat.contracts.events import BetweenDates, Date, Event, ExerciseRight, Values
from jaxlat.numerics import Numeric, namespace
from jaxlat.record import align, date_tolerance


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


@dataclasses.dataclass(frozen=True)
class Knock(Event):
    """The test of the barriers. Watched continuously, they are tested on every date too: a dividend may pass one."""

    barriers: Barriers

    @classmethod
    def of(cls, barriers: Barriers) -> "Knock":
        if barriers.monitoring is not None:
            return cls(barriers.monitoring, barriers)
        xp, edges = namespace(barriers.window), barriers.window or ()
        return cls(xp.stack(xp.broadcast_arrays(*align(*edges)), axis=-1) if edges else xp.zeros(0), barriers)

    def is_due(self, date: Date) -> Array:
        is_live = self.barriers.are_live(date.time, date_tolerance(date.time))
        return is_live if self.barriers.monitoring is None else is_live & super().is_due(date)

    def apply(self, values: Values, date: Date) -> Values:
        *others, value = values
        hit = values[0] if self.barriers.knock == "in" else self.barriers.rebate
        for direction, exists, level, _ in self.barriers.sides(date.time):
            if direction == 1:
                value = date.split(jnp.where(exists, level, -1), hit, value, tie="below")
            else:
                value = date.split(jnp.where(exists, level, np.inf), value, hit)
        return *others, value


class SpotContract(Contract):
    """A contract that pays a function of the spot. Derive from it directly, and the lattice prices yours.

    Define `exercise_value` or, if the payoff is the positive part of a straight line, `gain`. Declare an `exercise`
    field to allow early exercise, define `barriers` to add those, and `events` for anything else that happens on a
    date. Write them with arithmetic and `jax.numpy`.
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
        return self._defines("gain")

    def paying_range(self) -> tuple[Numeric, Numeric] | None:
        """For a European contract with a `gain`: the two spots between which it is paid, if not everywhere."""
        return None

    def barriers(self) -> Barriers | None:
        """The levels at which the contract is knocked out or in."""
        return None

    def events(self) -> tuple[Event, ...]:
        """What happens on the contract's dates. Of two on one date, the one listed first happens last.

        The default is Bermudan exercise and the test of the barriers.
        """
        events: list[Event] = []
        if self.exercise_dates is not None:
            events.append(ExerciseRight(self.exercise_dates, self._gain_on))
        if (barriers := self.barriers()) is not None:
            events.append(Knock.of(barriers))
        return tuple(events)

    def final_values(self, date: Date) -> Values:
        """The value in each state at expiry, after that date's events.

        The default has one state or, for a knock-in, the contract that it turns into and then itself.
        """
        value = date.maximum(0, self.gain(date.spots)) if self.has_linear_gain else date.sampled(self.exercise_value)
        if (paying := self.paying_range()) is not None:
            value = date.split(paying[0], 0, date.split(paying[1], value, 0), tie="below")
        barriers = self.barriers()
        return (value, barriers.rebate) if barriers is not None and barriers.knock == "in" else (value,)

    def value_today(self, values: tuple[Array, ...]) -> Array:
        """The price, given today's value in each state. By default the contract is in the last."""
        return values[-1]

    def between_dates(self, time: Array, spots: Array) -> BetweenDates | None:
        """An issuer's right to call, and the risk of default. They may jump only at the times of the events."""
        return None

    @property
    def has_own_events(self) -> bool:
        """Whether there is more to the contract than a payoff, an exercise style and barriers."""
        return self._defines("events") or self._defines("final_values") or self.has_running_terms

    @property
    def has_running_terms(self) -> bool:
        return self._defines("between_dates")

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(SpotContract, method)

    def _gain_on(self, date: Date) -> Array:
        return self.gain(date.spots)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.paying_range() is not None and (self.european is not True or not self.has_linear_gain):
            raise TypeError(f"{type(self).__name__} has a paying_range, so it must be European and define gain(spot)")
