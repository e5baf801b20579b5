"""What all models share."""

from typing import Self

from jaxlat.fields import AMOUNT, FINITE, number, part
from jaxlat.models.curve import Curve
from jaxlat.models.dividends import Dividends
from jaxlat.numerics.arrays import Numeric
from jaxlat.record import Record


class Model(Record):
    """Anything that an option can be priced under."""

    def shift(self, name: str, amount: Numeric) -> Self:
        """The model with `amount` added to "spot", "vol", "rate" or "dividend_yield". This defines the Greeks.

        A curve or a surface moves in parallel.
        """
        value = getattr(self, name)
        return self.with_fields(**{name: value.shift(amount) if isinstance(value, Curve) else value + amount})


class OneAsset(Model):
    """An asset with a rate, a continuous yield and discrete dividends."""

    spot: Numeric = number(AMOUNT)
    rate: Numeric = number(FINITE, also=(Curve,), default=0.0)
    dividend_yield: Numeric = number(FINITE, also=(Curve,), default=0.0)
    dividends: Dividends | None = part(Dividends, default=None)
