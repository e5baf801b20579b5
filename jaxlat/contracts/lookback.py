"""Options on the highest or lowest spot."""

from typing import Self

from jax import Array

from jaxlat.contracts.base import Exercise, Option, exercise_style
from jaxlat.fields import AMOUNT, OptionalNumbers, number
from jaxlat.numerics import namespace


class Lookback(Option):
    """A call on the maximum or a put on the minimum, against `strike`.

    With `strike=None` a call pays the spot less the minimum, and a put the maximum less the spot. `extreme`
    is the maximum or minimum seen so far (default: the spot).
    """

    strike: OptionalNumbers = number(AMOUNT, default=None)
    exercise: Exercise = exercise_style()
    extreme: OptionalNumbers = number(AMOUNT, default=None)

    @property
    def direction(self) -> Array | float:
        """1 if the option pays on the maximum, -1 if on the minimum."""
        return -self.sign if self.strike is None else self.sign

    def after(self, time: Array, spot: Array | None) -> Self:
        later = super().after(time, spot)
        if self.extreme is None or spot is None:
            return later
        is_record = self.direction * (spot - self.extreme) > 0
        return later.with_fields(extreme=namespace(is_record).where(is_record, spot, self.extreme))
