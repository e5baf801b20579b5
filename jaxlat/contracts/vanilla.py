"""The plain call and put."""

from jax import Array

from jaxlat.contracts.base import Exercise, Option, exercise_style
from jaxlat.contracts.spot import SpotContract
from jaxlat.fields import AMOUNT, Numbers, number


class Vanilla(Option, SpotContract):
    """Pays max(spot - strike, 0) for a call and max(strike - spot, 0) for a put."""

    strike: Numbers = number(AMOUNT)
    exercise: Exercise = exercise_style()

    def exercise_value(self, spot: Array) -> Array:
        return self.intrinsic(spot, self.strike)

    def gain(self, spot: Array) -> Array:
        return self.sign * (spot - self.strike)
