"""Options on the average of the spot."""

from typing import Any

from jaxlat.contracts.base import Option, exercise_style
from jaxlat.fields import AMOUNT, FINITE, number, word
from jaxlat.numerics.arrays import Numeric


class Asian(Option):
    """A call or put on the average against `strike` or, with `strike=None`, on the spot against the average.

    `fixings=None` averages continuously from `start`; otherwise it lists the fixing times, and a fixing at
    0 is today's spot. Negative fixing times or a negative `start` lie in the past, with mean
    `accrued_average`.
    """

    strike: Numeric = number(AMOUNT, default=None)
    exercise: Any = exercise_style()
    average: str = word("arithmetic", "geometric", default="arithmetic")
    fixings: Numeric = number(axes=1, dated=True, default=None)
    start: Numeric = number(FINITE, dated=True, default=0.0)
    accrued_average: Numeric = number(AMOUNT, default=None)
