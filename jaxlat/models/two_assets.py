"""Two correlated lognormal assets."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from jaxlat.fields import Rule, number, part
from jaxlat.models.base import Model
from jaxlat.models.black_scholes import BlackScholes
from jaxlat.models.curve import Curve
from jaxlat.numerics.arrays import Numeric
from jaxlat.record import align
from jaxlat.status import Fault


class TwoAssets(Model):
    """Two `BlackScholes` assets with one rate, whose Brownian motions have the given `correlation`."""

    first: BlackScholes = part(BlackScholes)
    second: BlackScholes = part(BlackScholes)
    correlation: Numeric = number((Rule(lambda x: abs(x) > 1, "must be between -1 and 1"),))

    @property
    def assets(self) -> tuple[BlackScholes, BlackScholes]:
        return self.first, self.second

    @property
    def rate(self) -> Numeric:
        """The rate that both assets share. It is read from the first, which therefore gets its whole gradient."""
        return self.first.rate

    def shift(self, name: str, amount: Numeric) -> Self:
        """The model with `amount` added to "correlation", "rate", "spot", "vol" or "dividend_yield".

        For the last three, `amount` has a last axis of 2, or is one number for both assets.
        """
        if name == "correlation":
            return super().shift(name, amount)
        both = name == "rate" or np.ndim(amount) == 0
        if not both and amount.shape[-1] != 2:
            raise ValueError(f"a shift in {name} needs a last axis of 2, one for each asset, got shape {amount.shape}")
        first, second = (asset.shift(name, amount if both else amount[..., i]) for i, asset in enumerate(self.assets))
        return self.with_fields(first=first, second=second)

    def features(self) -> set[str]:
        return super().features() | {"TwoAssets"}

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        requirement = "must equal the first asset's, as the two share one rate"
        first, second = self.first.rate, self.second.rate
        if not isinstance(second, Curve):
            yield Fault("second.rate", second, _differ(first, second), requirement)
            return
        for name in ("times", "values"):
            value = getattr(second, name)
            yield Fault(f"second.rate.{name}", value, _differ(getattr(first, name), value), requirement, axes=1)

    def _complete(self) -> None:
        first, second = (asset.rate.times.shape[-1] if isinstance(asset.rate, Curve) else 0 for asset in self.assets)
        if first != second:
            raise ValueError("first.rate and second.rate must be the same number or the same Curve")


def _differ(first: Numeric, second: Numeric) -> Numeric:
    first, second = align(first, second)
    return (first < second) | (first > second)
