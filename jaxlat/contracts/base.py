"""What all contracts share: an expiry, an exercise style and, for most, a call or put kind."""

from typing import Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlat.features import Feature, Term
from jaxlat.fields import EXPIRY, Field, Numbers, number, word
from jaxlat.numerics import Mask, Numeric, namespace
from jaxlat.record import Record, WordArray, align, not_after

KINDS = ("call", "put")


class Bermudan(Record):
    """Exercise at the listed `times`, and at expiry. Times in the past or after expiry are ignored."""

    times: Numbers = number(axes=1, dated=True)

    def _complete(self) -> None:
        if self.times.shape[-1] == 0:
            self._set("times", np.full((*self.times.shape[:-1], 1), np.inf, self.times.dtype))

    def features(self) -> set[Feature]:
        return super().features() | {Term.BERMUDAN}


Exercise = Field[str | WordArray | Bermudan, ArrayLike | Bermudan]


def exercise_style() -> Exercise:
    """Declares the `exercise` field: "european" by default, "american", an array of those, or a `Bermudan`."""
    return word("european", "american", per_option=True, also=(Bermudan,), default="european")


class Contract(Record):
    """Anything that can be priced. Without an `exercise` field it is European."""

    expiry: Numbers = number(EXPIRY, dated=True)

    @property
    def american(self) -> Array | bool:
        """Whether exercise is allowed at any time: a Python bool, or an array for a mixed book."""
        return getattr(self, "exercise", None) == "american"

    @property
    def european(self) -> Array | bool:
        """Whether exercise is allowed only at expiry: a Python bool, or an array for a mixed book."""
        return getattr(self, "exercise", "european") == "european"

    @property
    def exercise_dates(self) -> Array | None:
        """The dates of a Bermudan option."""
        exercise = getattr(self, "exercise", None)
        return exercise.times if isinstance(exercise, Bermudan) else None

    @property
    def exercisable_today(self) -> Mask:
        return self.american if self.exercise_dates is None else (self.exercise_dates == 0).any(axis=-1)

    def elapse(self, time: Numeric) -> Self:
        """An expiry of 0 moves too, unlike any other date, which makes theta there the limit from above."""
        expiry, time = align(self.expiry, time)
        return super().elapse(time).with_fields(expiry=expiry - time)

    def after(self, time: Array, spot: Array | None) -> Self:
        """The contract once the asset, if there is just one, has stood at `spot` for `time` or until expiry.

        The fixings and barrier tests of that while fall due today, and so see that spot. Exercise dates lapse.
        """
        later = self.elapse(self._until_expiry(time))
        if (dates := self.exercise_dates) is None:
            return later
        ahead = self._unless_lapsed(dates, later.exercise_dates, time)
        return later.with_fields(exercise=vars(later)["exercise"].with_fields(times=ahead))

    def features(self) -> set[Feature]:
        # A mixed book is not a feature: its American elements are checked one by one.
        return super().features() | {type(self)} | ({Term.AMERICAN} if self.american is True else set())

    def _until_expiry(self, time: Array) -> Array:
        xp = namespace(self, time)
        return xp.where(not_after(self.expiry, time), xp.maximum(self.expiry, 0), time)

    def _unless_lapsed(self, dates: Array, nearer: Array | None, time: Array) -> Array:
        """The `nearer` form of the dates, with infinity for those that pass within `time`."""
        return namespace(self, time).where(not_after(self._until_expiry(time)[..., None], dates), nearer, np.inf)


class Option(Contract):
    """A call or a put."""

    kind: Field[str | WordArray, ArrayLike] = word(*KINDS, per_option=True)

    @property
    def is_call(self) -> Array | bool:
        return self.kind == "call"

    @property
    def sign(self) -> Array | float:
        """1 for a call and -1 for a put."""
        if isinstance(self.kind, str):
            return 1.0 if self.is_call else -1.0
        return 1 - 2 * self.kind.codes

    def intrinsic(self, underlying: Array, strike: Numeric) -> Array:
        """The call or put payoff."""
        gain = self.sign * (underlying - strike)
        return namespace(gain).where(gain > 0, gain, 0)
