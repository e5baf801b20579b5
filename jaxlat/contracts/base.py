"""What all contracts share: an expiry, an exercise style and, for most, a call or put kind."""

from typing import Any, Self

import numpy as np

from jaxlat.fields import EXPIRY, number, word
from jaxlat.numerics.arrays import Numeric, namespace
from jaxlat.record import Record, align

KINDS = ("call", "put")


class Bermudan(Record):
    """Exercise at the listed `times`, and at expiry. Times in the past or after expiry are ignored."""

    times: Numeric = number(axes=1, dated=True)

    def _complete(self) -> None:
        if self.times.shape[-1] == 0:
            self._set("times", np.full((*self.times.shape[:-1], 1), np.inf, self.times.dtype))

    def features(self) -> set[str]:
        return {"Bermudan exercise"}


def exercise_style() -> Any:
    """The `exercise` field."""
    return word("european", "american", per_option=True, also=(Bermudan,), default="european")


class Contract(Record):
    """Anything that can be priced."""

    expiry: Numeric = number(EXPIRY, dated=True)

    @property
    def american(self) -> Numeric:
        """Whether exercise is allowed at any time: a Python bool, or an array for a mixed book."""
        return getattr(self, "exercise", None) == "american"

    @property
    def european(self) -> Numeric:
        """Whether exercise is allowed only at expiry: a Python bool, or an array for a mixed book."""
        return getattr(self, "exercise", "european") == "european"

    @property
    def exercisable_today(self) -> Numeric:
        exercise = getattr(self, "exercise", None)
        return (exercise.times == 0).any(axis=-1) if isinstance(exercise, Bermudan) else self.american

    def elapse(self, time: Numeric) -> Self:
        """An expiry of 0 moves too, unlike any other date, which makes theta there the limit from above."""
        expiry, time = align(self.expiry, time)
        return super().elapse(time).with_fields(expiry=expiry - time)

    def features(self) -> set[str]:
        # A mixed book is not a feature: its American elements are checked one by one.
        american = {"American exercise"} if self.american is True else set()
        return super().features() | {type(self).__name__} | american


class Option(Contract):
    """A call or a put."""

    kind: Any = word(*KINDS, per_option=True)

    @property
    def is_call(self) -> Numeric:
        return self.kind == "call"

    @property
    def sign(self) -> Numeric:
        """1 for a call and -1 for a put."""
        if isinstance(self.kind, str):
            return 1.0 if self.is_call else -1.0
        return 1 - 2 * self.kind.codes

    def intrinsic(self, underlying: Numeric, strike: Numeric) -> Numeric:
        """The call or put payoff."""
        gain = self.sign * (underlying - strike)
        return namespace(gain).where(gain > 0, gain, 0)
