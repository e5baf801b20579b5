"""What happens to a contract on its dates and between them. The backward driver applies these under any model."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.numerics import Numeric
from jaxlat.numerics.piecewise import Piecewise

Value: TypeAlias = Piecewise | Numeric
"""A value at each spot. It allows `+`, `-` and `*`; any choice between values goes through the `Date`."""
Values: TypeAlias = tuple[Value, ...]
"""One for each state that a contract can be in. Early exercise acts on the first, and barriers on the last."""


class Date(Protocol):
    """A date as an event sees it. It places each kink and jump between the nodes, so derivatives see them move."""

    time: Array
    spots: Array
    """After any dividend of that date."""

    def is_on(self, times: Array) -> Array:
        """Which entries of a schedule fall on this date."""

    def split(self, level: Numeric, below: Value, above: Value, tie: str = "above") -> Value:
        """One value where the spot is below `level`, and the other where it is above."""

    def maximum(self, first: Value, second: Value) -> Value:
        """The greater of two values."""

    def sampled(self, payoff: Callable[[Array], Array]) -> Value:
        """A function of the spots whose kinks and jumps are not known."""


@dataclasses.dataclass(frozen=True)
class Event(abc.ABC):
    """Something that happens on each of `times`. Only `times` is ever read for a whole batch."""

    times: Array

    falls_today: ClassVar[bool] = True
    """Whether a time of 0 is still to come."""

    @abc.abstractmethod
    def apply(self, values: Values, date: Date) -> Values:
        """The values just before the event, from those just after it."""

    def is_due(self, date: Date) -> Array:
        return date.is_on(self.times).any()


@dataclasses.dataclass(frozen=True)
class Payment(Event):
    """The holder receives each of `amounts` at its time. One at time 0 has been paid, as a dividend has."""

    amounts: Numeric

    falls_today = False

    def apply(self, values: Values, date: Date) -> Values:
        paid = jnp.sum(jnp.where(date.is_on(self.times), self.amounts, 0))
        return tuple(value + paid for value in values)


@dataclasses.dataclass(frozen=True)
class ExerciseRight(Event):
    """The holder may give up the contract for `gain(date)`."""

    gain: Callable[[Date], Value]

    def apply(self, values: Values, date: Date) -> Values:
        return date.maximum(values[0], self.gain(date)), *values[1:]


class BetweenDates(NamedTuple):
    """Terms that hold at every moment, as they stand at one time."""

    call_price: Numeric = np.inf
    """The issuer may end the contract for this much, unless the holder then prefers to exercise."""
    call_trigger: Numeric = 0.0
    """The least spot at which the issuer may."""
    hazard: Numeric = 0.0
    """The yearly rate at which default ends the contract."""
    default_drop: Numeric = 0.0
    """The share of the spot that default takes. The drift makes up for it."""
    at_default: Numeric = 0.0
    """What the holder then receives, at each spot before the drop."""
