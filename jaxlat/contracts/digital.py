"""Options that pay all or nothing at expiry."""

import numpy as np
from jax import Array

from jaxlat.contracts.base import Option
from jaxlat.contracts.spot import SpotContract
from jaxlat.fields import AMOUNT, Numbers, number, word
from jaxlat.numerics import Numeric, namespace


class Digital(Option, SpotContract):
    """Pays `amount` in cash, or that many units of the asset, if the spot ends in the money.

    A call is in the money above `strike` and a put below it. `pays` is "cash" or "asset".
    """

    strike: Numbers = number(AMOUNT)
    amount: Numbers = number(AMOUNT, default=1.0)
    pays: str = word("cash", "asset", default="cash")

    def paying_range(self) -> tuple[Numeric, Numeric]:
        where = namespace(self).where
        return where(self.is_call, self.strike, -np.inf), where(self.is_call, np.inf, self.strike)

    def gain(self, spot: Array) -> Array:
        return self.amount * (spot if self.pays == "asset" else 0 * spot + 1)
