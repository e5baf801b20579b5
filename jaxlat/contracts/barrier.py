"""Single and double barrier options."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlat.contracts.base import Contract
from jaxlat.contracts.spot import Barriers, SpotContract
from jaxlat.contracts.vanilla import Vanilla
from jaxlat.features import Feature, Term
from jaxlat.fields import AMOUNT, FINITE, NOT_NEGATIVE, Field, Numbers, OptionalNumbers, number, to_numbers, word
from jaxlat.numerics import Numeric, may_hold, namespace
from jaxlat.record import not_after
from jaxlat.status import Violation

Window = Field[tuple[Array, Array] | None, Sequence[ArrayLike] | ArrayLike | None]


class Knockable(Contract):
    """The terms of any contract with barriers: their levels, what they do, and when they are watched."""

    lower: OptionalNumbers = number(AMOUNT, default=None)
    upper: OptionalNumbers = number(NOT_NEGATIVE, default=None)
    knock: str = word("out", "in", default="out")
    window: Window = number(dated=True, default=None)
    monitoring: OptionalNumbers = number(axes=1, dated=True, default=None)

    def features(self) -> set[Feature]:
        present = {
            Term.DOUBLE_BARRIER: self.lower is not None and self.upper is not None,
            Term.BARRIER_WINDOW: self.window is not None,
            Term.MONITORING: self.monitoring is not None,
            Term.KNOCK_IN: self.knock == "in",
        }
        return super().features() | {feature for feature, used in present.items() if used}

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        if self.lower is not None and self.upper is not None:
            yield Violation("lower", self.lower, self.lower >= self.upper, "must be below upper")
        if self.window is not None:
            start, end = self.window
            yield Violation("window", start, start > end, "must not start after it ends")

    def after(self, time: Array, spot: Array | None) -> Self:
        later = super().after(time, spot)
        if self.window is None or self.monitoring is None:
            return later
        # Once both have passed, a date outside the window could not be told from one inside.
        xp = namespace(self, time)
        start, end = (xp.asarray(edge)[..., None] for edge in self.window)
        inside = not_after(start, self.monitoring) & not_after(self.monitoring, end)
        return later.with_fields(monitoring=xp.where(inside, later.monitoring, np.inf))

    def _convert(self, field: dataclasses.Field, value: object) -> object:
        if field.name != "window" or value is None:
            return super()._convert(field, value)
        edges = value if isinstance(value, tuple | list | Array) else np.asarray(value)
        is_pair = len(edges) == 2 if isinstance(edges, tuple | list) else edges.shape == (2,)
        if not is_pair or (isinstance(edges, list) and any(isinstance(edge, tuple | list) for edge in edges)):
            raise ValueError(
                f"window must be a pair (start, end), or for a book the tuple (starts, ends), got {value!r:.80}"
            )
        return tuple(to_numbers("window", edge) for edge in edges)

    def _complete(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError(f"a {type(self).__name__} needs lower, upper or both")


class Barrier(Knockable, Vanilla, SpotContract):
    """A vanilla option that dies (`knock="out"`) or comes alive (`"in"`) when the spot touches a barrier.

    Give `lower`, `upper` or both; in a mixed book, `lower=0` or `upper=inf` means none. A barrier stands at
    level * exp(growth * t), is live during `window=(start, end)`, and is watched continuously unless
    `monitoring` lists times. A knock-out's rebate is paid at the hit, a knock-in's at expiry.
    """

    rebate: Numbers = number(AMOUNT, default=0.0)
    lower_growth: Numbers = number(FINITE, default=0.0)
    upper_growth: Numbers = number(FINITE, default=0.0)

    def barriers(self) -> Barriers:
        return Barriers(*(getattr(self, name) for name in Barriers._fields))

    def elapse(self, time: Numeric) -> Self:
        moved = {}
        for side in ("lower", "upper"):
            level, growth = getattr(self, side), getattr(self, f"{side}_growth")
            if level is not None and may_hold(growth != 0):
                xp = namespace(level, growth, time)
                moved[side] = level + xp.where(xp.isfinite(level), level, 0) * xp.expm1(growth * time)
        return super().elapse(time).with_fields(**moved)
