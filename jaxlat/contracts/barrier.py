"""Single and double barrier options."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from jaxlat.contracts.vanilla import Vanilla
from jaxlat.fields import AMOUNT, FINITE, NOT_NEGATIVE, number, to_numbers, word
from jaxlat.numerics.arrays import Numeric, may_hold, namespace
from jaxlat.status import Fault


class Barrier(Vanilla):
    """A vanilla option that dies (`knock="out"`) or comes alive (`"in"`) when the spot touches a barrier.

    Give `lower`, `upper` or both; in a mixed book, `lower=0` or `upper=inf` means none. A barrier stands at
    level * exp(growth * t), is live during `window=(start, end)`, and is watched continuously unless
    `monitoring` lists times. A knock-out's rebate is paid at the hit, a knock-in's at expiry.
    """

    lower: Numeric = number(AMOUNT, default=None)
    upper: Numeric = number(NOT_NEGATIVE, default=None)
    knock: str = word("out", "in", default="out")
    rebate: Numeric = number(AMOUNT, default=0.0)
    lower_growth: Numeric = number(FINITE, default=0.0)
    upper_growth: Numeric = number(FINITE, default=0.0)
    window: Any = number(dated=True, default=None)
    monitoring: Numeric = number(axes=1, dated=True, default=None)

    def features(self) -> set[str]:
        present = {
            "double barriers": self.lower is not None and self.upper is not None,
            "barrier windows": self.window is not None,
            "discrete monitoring": self.monitoring is not None,
            "knock-in": self.knock == "in",
        }
        return super().features() | {feature for feature, used in present.items() if used}

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.lower is not None and self.upper is not None:
            yield Fault("lower", self.lower, self.lower >= self.upper, "must be below upper")
        if self.window is not None:
            start, end = self.window
            yield Fault("window", start, start > end, "must not start after it ends")

    def elapse(self, time: Numeric) -> Self:
        moved = {}
        for side in ("lower", "upper"):
            level, growth = getattr(self, side), getattr(self, f"{side}_growth")
            if level is not None and may_hold(growth != 0):
                xp = namespace(level, growth, time)
                moved[side] = level + xp.where(xp.isfinite(level), level, 0) * xp.expm1(growth * time)
        return super().elapse(time).with_fields(**moved)

    def _convert(self, field: dataclasses.Field, value: Any) -> Any:
        if field.name != "window" or value is None:
            return super()._convert(field, value)
        is_pair = len(value) == 2 if isinstance(value, tuple | list) else np.shape(value) == (2,)
        if not is_pair or (isinstance(value, list) and any(isinstance(edge, tuple | list) for edge in value)):
            raise ValueError(
                f"window must be a pair (start, end), or for a book the tuple (starts, ends), got {value!r:.80}"
            )
        return tuple(to_numbers("window", edge) for edge in value)

    def _complete(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a Barrier needs lower, upper or both")
