"""Options on the average of the spot."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from jaxlat.contracts.base import Exercise, Option, exercise_style
from jaxlat.features import Feature, Term
from jaxlat.fields import AMOUNT, FINITE, Numbers, OptionalNumbers, number, word
from jaxlat.numerics import Numeric, namespace
from jaxlat.record import align, not_after
from jaxlat.status import Violation


class Asian(Option):
    """A call or put on the average against `strike` or, with `strike=None`, on the spot against the average.

    `fixings=None` averages continuously from `start`; otherwise it lists the fixing times, and a fixing at
    0 is today's spot. Negative fixing times or a negative `start` lie in the past, with mean
    `accrued_average`. Early exercise pays on the average so far, which is the spot until averaging starts.
    """

    strike: OptionalNumbers = number(AMOUNT, default=None)
    exercise: Exercise = exercise_style()
    average: str = word("arithmetic", "geometric", default="arithmetic")
    fixings: OptionalNumbers = number(axes=1, dated=True, default=None)
    start: Numbers = number(FINITE, dated=True, default=0.0)
    accrued_average: OptionalNumbers = number(AMOUNT, default=None)

    def features(self) -> set[Feature]:
        average = Term.ARITHMETIC if self.average == "arithmetic" else Term.GEOMETRIC
        return super().features() | {average} | ({Term.FLOATING_STRIKE} if self.strike is None else set())

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        if self.fixings is None:
            name, times, axes = "start", self.start, 0
            yield Violation(name, times, times > self.expiry, "must not be after expiry")
        else:
            name, times, axes = "fixings", self.fixings, 1
            none = ~not_after(*align(times, self.expiry[..., None])).any(axis=-1)
            yield Violation(name, times.min(axis=-1), none, "must include a time at or before expiry")
            yield Violation(name, times, times == -np.inf, "must not be -inf (pad a schedule with inf)", axes=1)
            yield Violation("start", self.start, self.start != 0, "must be 0 when fixings list the averaging times")
        if self.accrued_average is None:
            yield Violation(
                name, times, times < 0, "must not be in the past unless accrued_average is given", axes=axes
            )
        elif self.average == "geometric":
            vanished = (self.accrued_average == 0) & ((times < 0).any(axis=-1) if axes else times < 0)
            yield Violation(
                "accrued_average", self.accrued_average, vanished, "must be positive for a geometric average"
            )

    def elapse(self, time: Numeric) -> Self:
        """Past fixings keep their values, and a continuous average that has begun takes in the unchanged spot."""
        later = super().elapse(time)
        if self.fixings is not None:
            return later
        start, before, time = align(self.start, getattr(self, "at_spot", 0.0), time)
        where = namespace(start, time).where
        aged = object.__new__(_AgedAsian)
        vars(aged).update(vars(later), at_spot=before + where(start <= 0, time, where(time > start, time - start, 0)))
        return aged  # type: ignore[return-value]

    def _complete(self) -> None:
        if self.fixings is not None and self.fixings.shape[-1] == 0:
            raise ValueError("fixings must list at least one time; use fixings=None for a continuous average")


class _AgedAsian(Asian):
    """A continuous average that also spans `at_spot` years at today's spot, which a contract does not know."""

    at_spot: Numbers = number(FINITE, default=0.0)

    def features(self) -> set[Feature]:
        return super().features() - {type(self)} | {Asian}
