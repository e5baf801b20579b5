"""Vol that depends on time and spot."""

from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.fields import NOT_NEGATIVE, POSITIVE, VOL, Numbers, number
from jaxlat.models.base import Coefficients, Diffusion
from jaxlat.models.curve import Curve, falls, stretch_at
from jaxlat.numerics import Numeric, larger, namespace, quick_log, take
from jaxlat.record import align
from jaxlat.status import Violation


class LocalVol(Diffusion):
    """dS / S = (rate - dividend_yield) dt + vol(t, S) dW, with `vols` on a `times` by `levels` grid.

    In time the surface is like a `Curve`: row `vols[i]` holds up to `times[i]`, and the last row for ever. Along
    a row the vol is linear in the log of the spot between `levels`, and flat beyond them.
    """

    times: Numbers = number(NOT_NEGATIVE, axes=1, dated=True)
    levels: Numbers = number(POSITIVE, axes=1)
    vols: Numbers = number(VOL, axes=2)

    is_steady: ClassVar[bool] = True

    def spot_vols(self) -> Curve:
        """The vol at today's spot, through time. It sees the whole batch."""
        xp = namespace(self)
        levels, spot = align(xp.log(self.levels), xp.log(self.spot)[..., None])
        passed = xp.clip((spot - levels[..., :-1]) / xp.diff(levels, axis=-1), 0, 1)
        with jax.default_matmul_precision("highest"):
            rises = xp.einsum("...tl,...l->...t", xp.diff(self.vols, axis=-1), passed)
        lowest, rises = align(self.vols[..., 0], rises)
        return Curve(times=[0.0], values=[0.0]).with_fields(times=self.times, values=lowest + rises)

    def shift(self, name: str, amount: Numeric) -> Self:
        if name != "vol":
            return super().shift(name, amount)
        vols, amount = align(self.vols, namespace(amount).asarray(amount)[..., None, None])
        return self.with_fields(vols=vols + amount)

    def local_vol(self, time: Array, log_spots: Array) -> Array:
        return self._vols_at(log_spots)(time)

    def coefficients_at(self, spots: Array, factors: Array) -> Callable[[Array], Coefficients]:
        if type(self) is not LocalVol:  # it may have a `local_vol` of its own
            return super().coefficients_at(spots, factors)
        vols = self._vols_at(quick_log(spots[0]))
        return lambda time: Coefficients(vols(time)[None] ** 2)

    def calm_well(self, expiry: Array) -> tuple[Array, Array]:
        """The narrowest of any row's. Fitted to short expiries, it can be a percent wide between walls of 800%."""
        calmest = self.levels[jnp.argmin(self.vols, axis=1)]
        is_wall = self.vols > 2 * self.vols.min(axis=1, keepdims=True)
        is_live = jnp.append(0, self.times[:-1]) < expiry
        distances = abs(jnp.log(self.levels)[None] - jnp.log(calmest)[:, None])
        widths = jnp.min(jnp.where(is_wall & is_live[:, None], distances, jnp.inf), axis=1)
        return calmest[jnp.argmin(widths)], widths.min()

    def knots(self) -> list[Array]:
        return [*super().knots(), self.times[:-1]]

    def total_variance(self, expiry: Array) -> Array:
        return self.vols.max(axis=(-2, -1)) ** 2 * expiry

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        yield Violation("times", self.times, falls(self.times), "must be in rising order", axes=1)
        later, earlier = self.levels[..., 1:], self.levels[..., :-1]
        yield Violation("levels", later, later <= earlier, "must each be above the one before", axes=1)

    def _vols_at(self, log_spots: Array) -> Callable[[Array], Array]:
        """As a function of the time. The search among the levels is most of the work."""
        levels = jnp.log(self.levels)
        below = jnp.searchsorted(levels[1:], lax.stop_gradient(log_spots), side="right")
        past = larger(log_spots - take(levels, below), 0)
        slopes = jnp.pad(jnp.diff(self.vols) / jnp.diff(levels)[None], ((0, 0), (0, 1)))

        def at(time: Array) -> Array:
            cells = stretch_at(self.times, time[None]).astype(below.dtype) * len(levels) + below
            return take(self.vols.ravel(), cells) + take(slopes.ravel(), cells) * past

        return at

    def _complete(self) -> None:
        check_grid(self.times, self.levels, "levels", self.vols)


def check_grid(times: Array, columns: Array, name: str, vols: Array) -> None:
    grid = (times.shape[-1], columns.shape[-1])
    if vols.shape[-2:] != grid or 0 in grid:
        raise ValueError(
            f"vols needs a row for each of the {grid[0]} times and a column for each of the {grid[1]} {name} "
            f"(at least one of each), got shape {vols.shape}"
        )
