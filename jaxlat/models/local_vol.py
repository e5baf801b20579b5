"""Vol that depends on time and spot."""

from jaxlat.fields import NOT_NEGATIVE, POSITIVE, VOL, number
from jaxlat.models.base import OneAsset
from jaxlat.numerics.arrays import Numeric


class LocalVol(OneAsset):
    """dS / S = (rate - dividend_yield) dt + vol(t, S) dW, with `vols` on a `times` by `levels` grid."""

    times: Numeric = number(NOT_NEGATIVE, axes=1, dated=True)
    levels: Numeric = number(POSITIVE, axes=1)
    vols: Numeric = number(VOL, axes=2)

    def features(self) -> set[str]:
        return super().features() | {"LocalVol"}
