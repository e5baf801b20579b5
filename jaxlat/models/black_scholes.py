"""The lognormal model."""

from collections.abc import Iterator

from jaxlat.fields import VOL, number
from jaxlat.models.base import OneAsset
from jaxlat.models.curve import Curve
from jaxlat.numerics.arrays import Numeric
from jaxlat.status import Fault


class BlackScholes(OneAsset):
    """dS / S = (rate - dividend_yield) dt + vol dW, with optional discrete `dividends`.

    Each of `vol`, `rate` and `dividend_yield` is an array or a `Curve`.
    """

    vol: Numeric = number(VOL, also=(Curve,))

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if isinstance(self.vol, Curve):
            vols = self.vol.values
            yield from (Fault("vol.values", vols, rule.broken(vols), rule.requirement, axes=1) for rule in VOL)
