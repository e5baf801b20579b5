"""Discrete dividends."""

from jax import Array

from jaxlat.features import Feature, Term
from jaxlat.fields import AMOUNT, Numbers, OptionalNumbers, Rule, number, word
from jaxlat.models.curve import Curve, integral
from jaxlat.numerics import may_hold, namespace
from jaxlat.record import Record, align, due_by, fill_schedule

_FRACTION = (*AMOUNT, Rule(lambda x: x >= 1, "must be a fraction below 1 (write 2% as 0.02)"))


class Dividends(Record):
    """Dividends that go ex at `times`: a `cash` amount, a `proportional` share of the spot, or both.

    On an ex-date the spot becomes spot * (1 - proportional) - cash. With `model="spot"` the vol applies to the
    whole spot, which a dividend cannot take below 0. With `"escrowed"` it applies to the spot less `escrow`.
    The spot is already ex any dividend at or before time 0; one on the expiry date is paid before the option
    expires.
    """

    times: Numbers = number(axes=1, dated=True)
    cash: OptionalNumbers = number(AMOUNT, axes=1, default=None)
    proportional: OptionalNumbers = number(_FRACTION, axes=1, default=None)
    model: str = word("spot", "escrowed", default="spot")

    def retained(self, time: Array) -> Array:
        """The share of the spot left by the proportional dividends up to and at each `time`."""
        xp = namespace(self, time)
        if self.proportional is None:
            return xp.ones_like(time)
        time, dates, shares = align(time[..., None], self.times, self.proportional)
        return xp.exp(xp.sum(xp.where(due_by(dates, time), xp.log1p(-shares), 0), axis=-1))

    def escrow(self, rate: Array | Curve, dividend_yield: Array | Curve, expiry: Array) -> Array:
        """The part of today's spot that, growing like the forward, just pays the cash dividends due by expiry."""
        if self.model != "escrowed" or self.cash is None:
            return 0 * expiry
        xp = namespace(self, rate, dividend_yield, expiry)
        dates, expiry, cash = align(self.times, expiry[..., None], self.cash)
        due = due_by(dates, expiry)
        dates = xp.where(due, dates, 0)
        growth = integral(_for_each_date(rate), dates) - integral(_for_each_date(dividend_yield), dates)
        if self.proportional is not None:
            date, other, shares = align(dates[..., None], dates[..., None, :], self.proportional[..., None, :])
            growth = growth + xp.sum(xp.where((other > 0) & (other <= date), xp.log1p(-shares), 0), axis=-1)
        return xp.sum(xp.where(due, cash * xp.exp(-growth), 0), axis=-1)

    def features(self) -> set[Feature]:
        if self.cash is None or not may_hold(self.cash > 0):
            return super().features() | {Term.PROPORTIONAL_DIVIDENDS}
        cash = Term.CASH_DIVIDENDS if self.model == "spot" else Term.ESCROWED_DIVIDENDS
        return super().features() | {cash} | (set() if self.proportional is None else {Term.PROPORTIONAL_DIVIDENDS})

    def _complete(self) -> None:
        amounts = [name for name in ("cash", "proportional") if getattr(self, name) is not None]
        if not amounts:
            raise ValueError("Dividends needs cash, proportional or both")
        fill_schedule(self, "times", *amounts)


def _for_each_date(term: Array | Curve) -> Array | Curve:
    """A flat value or a curve with a new last batch axis."""
    if isinstance(term, Curve):
        return term.with_fields(times=term.times[..., None, :], values=term.values[..., None, :])
    return term[..., None]
