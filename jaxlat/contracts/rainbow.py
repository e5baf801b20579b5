"""Options on two assets."""

from typing import Any

from jaxlat.contracts.base import Option, exercise_style
from jaxlat.fields import FINITE, number, word
from jaxlat.numerics.arrays import Numeric


class Rainbow(Option):
    """A call or put on the minimum, maximum, spread or basket of two assets, each times its weight."""

    strike: Numeric = number(FINITE)
    exercise: Any = exercise_style()
    on: str = word("min", "max", "spread", "basket")
    weights: Numeric = number(FINITE, axes=1, default=None)
