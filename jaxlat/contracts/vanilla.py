"""The plain call and put."""

from typing import Any

from jaxlat.contracts.base import Option, exercise_style
from jaxlat.fields import AMOUNT, number
from jaxlat.numerics.arrays import Numeric


class Vanilla(Option):
    """Pays max(spot - strike, 0) for a call and max(strike - spot, 0) for a put."""

    strike: Numeric = number(AMOUNT)
    exercise: Any = exercise_style()

    def exercise_value(self, spot: Numeric) -> Numeric:
        return self.intrinsic(spot, self.strike)
