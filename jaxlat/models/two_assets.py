"""Two correlated lognormal assets."""

from collections.abc import Iterator
from typing import Self, cast

import numpy as np
from jax import Array

from jaxlat.fields import CORRELATION, Numbers, number, part
from jaxlat.models.base import Model
from jaxlat.models.black_scholes import BlackScholes, Flat
from jaxlat.models.curve import Curve
from jaxlat.numerics import Numeric, namespace
from jaxlat.record import align
from jaxlat.status import Violation


class TwoAssets(Model):
    """Two `BlackScholes` assets with one rate, whose Brownian motions have the given `correlation`."""

    first: BlackScholes = part(BlackScholes)
    second: BlackScholes = part(BlackScholes)
    correlation: Numbers = number(CORRELATION)

    @property
    def assets(self) -> tuple[BlackScholes, BlackScholes]:
        return self.first, self.second

    @property
    def flat_assets(self) -> tuple[Flat, Flat]:
        """The assets, for a solver that takes no curves."""
        return cast(tuple[Flat, Flat], self.assets)

    @property
    def flat_rate(self) -> Array:
        return self.flat_assets[0].rate

    @property
    def rate(self) -> Array | Curve:
        """The rate that both assets share. It is read from the first, which therefore gets its whole gradient."""
        return self.first.rate

    def shift(self, name: str, amount: Numeric) -> Self:
        """The model with `amount` added to "correlation", "rate", "spot", "vol" or "dividend_yield".

        For the last three, `amount` has a last axis of 2, or is one number for both assets.
        """
        if name == "correlation":
            return super().shift(name, amount)
        amounts = [amount, amount]
        if name != "rate" and np.ndim(amount):
            if (shape := np.shape(amount))[-1] != 2:
                raise ValueError(f"a shift in {name} needs a last axis of 2, one for each asset, got shape {shape}")
            amounts = list(namespace(amount).moveaxis(amount, -1, 0))
        first, second = (asset.shift(name, each) for asset, each in zip(self.assets, amounts, strict=True))
        return self.with_fields(first=first, second=second)

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        requirement = "must equal the first asset's, as the two share one rate"
        first, second = self.first.rate, self.second.rate
        if not isinstance(second, Curve):
            yield Violation("second.rate", second, _differ(cast(Array, first), second), requirement)
            return
        for name in ("times", "values"):
            value = getattr(second, name)
            yield Violation(f"second.rate.{name}", value, _differ(getattr(first, name), value), requirement, axes=1)

    def _complete(self) -> None:
        first, second = (asset.rate.times.shape[-1] if isinstance(asset.rate, Curve) else 0 for asset in self.assets)
        if first != second:
            raise ValueError("first.rate and second.rate must be the same number or the same Curve")


def _differ(first: Array, second: Array) -> Array:
    first, second = align(first, second)
    return (first < second) | (first > second)
