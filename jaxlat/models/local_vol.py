"""Vol that depends on time and spot."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.fields import NOT_NEGATIVE, POSITIVE, VOL, number
from jaxlat.models.base import OneAsset
from jaxlat.models.curve import falls
from jaxlat.numerics.arrays import Numeric, larger, namespace
from jaxlat.record import align
from jaxlat.status import Fault


class LocalVol(OneAsset):
    """dS / S = (rate - dividend_yield) dt + vol(t, S) dW, with `vols` on a `times` by `levels` grid.

    In time the surface is like a `Curve`: row `vols[i]` holds up to `times[i]`, and the last row for ever. Along
    a row the vol is linear in the log of the spot between `levels`, and flat beyond them.
    """

    times: Numeric = number(NOT_NEGATIVE, axes=1, dated=True)
    levels: Numeric = number(POSITIVE, axes=1)
    vols: Numeric = number(VOL, axes=2)

    def along(self, row: Array, log_spots: Array) -> Array:
        """One option's vols at a vector of log spots, given a `row` of its vols at `levels`."""
        logs = jnp.log(self.levels)
        slopes = jnp.concatenate([jnp.diff(row) / jnp.diff(logs), jnp.zeros_like(row[:1])])
        below = jnp.sum(logs[1:, None] <= log_spots[None], axis=0, dtype=np.int32)
        level, vol, slope = (x.at[below].get(mode="promise_in_bounds") for x in (logs, row, slopes))
        return vol + slope * larger(log_spots - level, 0)

    def shift(self, name: str, amount: Numeric) -> Self:
        if name != "vol":
            return super().shift(name, amount)
        vols, amount = align(self.vols, namespace(amount).asarray(amount)[..., None, None])
        return self.with_fields(vols=vols + amount)

    def features(self) -> set[str]:
        return super().features() | {"LocalVol"}

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield Fault("times", self.times, falls(self.times), "must be in rising order", axes=1)
        later, earlier = self.levels[..., 1:], self.levels[..., :-1]
        yield Fault("levels", later, later <= earlier, "must each be above the one before", axes=1)

    def _complete(self) -> None:
        grid = (self.times.shape[-1], self.levels.shape[-1])
        if self.vols.shape[-2:] != grid or 0 in grid:
            raise ValueError(
                f"vols needs a row for each of the {grid[0]} times and a column for each of the {grid[1]} levels "
                f"(at least one of each), got shape {self.vols.shape}"
            )
