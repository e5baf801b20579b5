"""A bond that its holder may exchange for shares."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts.events import BetweenDates, Date, Event, ExerciseRight, Payment, Values
from jaxlat.contracts.spot import SpotContract
from jaxlat.fields import AMOUNT, NOT_NEGATIVE, Numbers, OptionalNumbers, Rule, number
from jaxlat.models.curve import Curve, TermStructure, falls, value_at
from jaxlat.numerics import Numeric, larger, namespace
from jaxlat.record import align, fill_schedule, not_after
from jaxlat.status import Violation

_SHARE = (*AMOUNT, Rule(lambda x: x > 1, "must be a share from 0 to 1 (write 40% as 0.4)"))


class Convertible(SpotContract):
    """The bond of Ayache, Forsyth and Vetzal (2003), which its holder may at any time exchange for `ratio` shares.

    Each call price holds from its time on, while the spot is at or above `call_trigger`; a put holds on its date. Both
    prices are clean, but the bond's own price includes accrued interest. Default comes at the rate `hazard`. The stock
    then loses the share `default_drop`, and the holder takes the better of converting and `recovery` times `face`.
    """

    face: Numbers = number(AMOUNT, default=100.0)
    ratio: Numbers = number(AMOUNT)
    coupon_times: OptionalNumbers = number(axes=1, dated=True, default=None)
    coupons: OptionalNumbers = number(AMOUNT, axes=1, default=None)
    call_times: OptionalNumbers = number(axes=1, dated=True, default=None)
    call_prices: OptionalNumbers = number(NOT_NEGATIVE, axes=1, default=None)
    call_trigger: Numbers = number(NOT_NEGATIVE, default=0.0)
    put_times: OptionalNumbers = number(axes=1, dated=True, default=None)
    put_prices: OptionalNumbers = number(AMOUNT, axes=1, default=None)
    hazard: TermStructure = number(AMOUNT, also=(Curve,), default=0.0)
    recovery: Numbers = number(_SHARE, default=0.0)
    default_drop: Numbers = number(_SHARE, default=1.0)

    @property
    def american(self) -> bool:
        return True

    @property
    def european(self) -> bool:
        return False

    def gain(self, spot: Array) -> Array:
        return self.ratio * spot

    def events(self) -> tuple[Event, ...]:
        events: list[Event] = []
        if self.put_times is not None:
            events.append(ExerciseRight(self.put_times, self._put_price))
        if self.coupon_times is not None and self.coupons is not None:
            times, expiry = align(self.coupon_times, self.expiry[..., None])
            events.append(Payment(namespace(self).where(not_after(expiry, times), np.inf, times), self.coupons))
        if self.call_times is not None:
            events.append(_NewTerms(self.call_times))
        if isinstance(self.hazard, Curve):
            events.append(_NewTerms(self.hazard.times[..., :-1]))
        return tuple(events)

    def final_values(self, date: Date) -> Values:
        """A holder who converts at expiry gives up the last coupon too."""
        redemption = self.face
        if self.coupon_times is not None and self.coupons is not None:
            redemption += jnp.sum(jnp.where(date.is_on(self.coupon_times), self.coupons, 0))
        return (date.maximum(redemption, self.gain(date.spots)),)

    def between_dates(self, time: Array, spots: Array) -> BetweenDates:
        call_price: Numeric = np.inf
        if self.call_times is not None and self.call_prices is not None:
            begun = jnp.sum(not_after(self.call_times, time))
            call_price = jnp.where(begun > 0, self.call_prices[begun - 1] + self.accrued(time), np.inf)
        at_default = larger(self.gain((1 - self.default_drop) * spots), self.recovery * self.face)
        hazard = value_at(self.hazard, time[None])[0]
        return BetweenDates(call_price, self.call_trigger, hazard, self.default_drop, at_default)

    def accrued(self, time: Array) -> Numeric:
        """One bond's interest since its last coupon. If no earlier one is listed, the first period is as long as the
        second, and a lone coupon's starts today."""
        if (times := self.coupon_times) is None or self.coupons is None:
            return 0.0
        coming = jnp.sum(not_after(times, time))
        finite = jnp.where(times < np.inf, times, 0)
        second = finite[min(1, len(times) - 1)]
        first_start = jnp.where(second > finite[0], 2 * finite[0] - second, 0)
        start, end = jnp.where(coming > 0, finite[coming - 1], first_start), jnp.append(finite, 0)[coming]
        is_running = (end > time) & (time > start)
        share = jnp.where(is_running, time - start, 0) / jnp.where(is_running, end - start, 1)
        return share * jnp.append(self.coupons, 0)[coming]

    def elapse(self, time: Numeric) -> Self:
        """Past coupons recede too, as interest accrues from the last."""
        later = super().elapse(time)
        if self.coupon_times is None:
            return later
        times, elapsed = align(self.coupon_times, namespace(time).asarray(time)[..., None])
        is_due = not_after(times, elapsed) & not_after(elapsed, times) & (times > 0)
        return later.with_fields(coupon_times=namespace(times, elapsed).where(is_due, 0, times - elapsed))

    def after(self, time: Array, spot: Array | None) -> Self:
        """Puts lapse, as exercise dates do."""
        later = super().after(time, spot)
        if self.put_times is None:
            return later
        return later.with_fields(put_times=self._unless_lapsed(self.put_times, later.put_times, time))

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        for name in ("coupon_times", "call_times"):
            if (times := getattr(self, name)) is not None:
                yield Violation(name, times, falls(times), "must be in rising order", axes=1)
        if isinstance(self.hazard, Curve):
            yield Violation("hazard.values", self.hazard.values, self.hazard.values < 0, "must not be negative", axes=1)

    def _put_price(self, date: Date) -> Array:
        assert self.put_times is not None and self.put_prices is not None
        return jnp.max(jnp.where(date.is_on(self.put_times), self.put_prices, 0)) + self.accrued(date.time)

    def _complete(self) -> None:
        for times, amounts in (("coupon_times", "coupons"), ("call_times", "call_prices"), ("put_times", "put_prices")):
            if (getattr(self, times) is None) != (getattr(self, amounts) is None):
                raise ValueError(f"give {times} and {amounts} together, or neither")
            if getattr(self, times) is not None:
                fill_schedule(self, times, amounts)


@dataclasses.dataclass(frozen=True)
class _NewTerms(Event):
    """Nothing is paid, but a period must end where the terms between dates jump."""

    def apply(self, values: Values, date: Date) -> Values:
        return values
