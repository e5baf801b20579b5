"""A market that is given by its implied vols."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike

from jaxlat.fields import AMOUNT, POSITIVE, VOL, Numbers, number, to_numbers, word
from jaxlat.models import dupire
from jaxlat.models.arbitrage import find_arbitrage
from jaxlat.models.base import OneAsset
from jaxlat.models.black_scholes import BlackScholes
from jaxlat.models.curve import falls
from jaxlat.models.local_vol import LocalVol, check_grid
from jaxlat.models.mending import mended
from jaxlat.models.present_values import discount
from jaxlat.models.smiles import Carry, Smiles, displacement, in_front
from jaxlat.numerics import Numeric, is_staging, is_traced, may_hold, namespace
from jaxlat.record import align
from jaxlat.status import Violation

STICKY_RULES = ("strike", "delta", "local-vol")

Result = TypeVar("Result")
_MANY = 30_000
"""From so many readings on, a compiled program repays the wait."""


class VolSurface(OneAsset):
    """Implied vols on a grid: `vols[i, j]` belongs to `times[i]` and to `strikes[j]`, or `strikes[i, j]`.

    A `Vanilla` is priced under `BlackScholes` at its own `vol`, and any other contract under `to_local_vol()`.
    `sticky` says what stays put when the spot moves, in Greeks and scenarios: the vol at each "strike", the vol at
    each "delta" (the strikes move in proportion to the spot), or the "local-vol".
    """

    times: Numbers = number(AMOUNT, axes=1, dated=True)
    strikes: Numbers = number(POSITIVE, axes=2)
    vols: Numbers = number(VOL, axes=2)
    sticky: str = word(*STICKY_RULES, default="strike")

    def vol(self, strike: ArrayLike, expiry: ArrayLike) -> Array:
        """The implied vol at each strike and expiry, or NaN where either is negative."""
        return _on_device(self._read(_vol, to_numbers("strike", strike), to_numbers("expiry", expiry)))

    def forward(self, expiry: ArrayLike) -> Array:
        """The asset's forward price for delivery at each expiry."""
        return _on_device(self._read(_forward, to_numbers("expiry", expiry)))

    def strike(self, delta: ArrayLike, expiry: ArrayLike) -> Array:
        """The strike at which a European option has this Black-Scholes delta at its own vol, or NaN if none has.

        A negative delta is a put's.
        """
        return _on_device(self._read(_strike, to_numbers("delta", delta), to_numbers("expiry", expiry), compiled=True))

    def to_local_vol(self) -> LocalVol:
        """The local vol under which European options have these implied vols. It warns of any arbitrage in them."""
        self.warn_of_arbitrage()
        return self.as_local_vol()

    def as_black_scholes(self, strike: Array, expiry: Array, centre: Array | None = None) -> BlackScholes:
        """See `Smiles` for the `centre`, which is the spot unless a sticky rule holds it still."""
        return _BLACK_SCHOLES.with_fields(**self._surroundings(), vol=self._read(_vol, strike, expiry, centre=centre))

    def as_local_vol(
        self, lift: Numeric = 0.0, grid: tuple[Array, Array] | None = None, centre: Array | None = None
    ) -> LocalVol:
        """With `lift` added to every implied vol, and on given times and levels or its own."""
        surface = self._with_spot_dividends()
        times, levels = grid or surface._read(dupire.grid)
        vols = surface._read(dupire.local_vols, times, levels, lift, centre=centre)
        return _LOCAL_VOL.with_fields(**surface._surroundings(), times=times, levels=levels, vols=vols)

    def warn_of_arbitrage(self) -> None:
        """Only a single surface whose values are known can be checked."""
        if not is_traced(self) and not self.shape and (found := _arbitrage(self)):
            message = f"the VolSurface has {found}; no local vol reproduces it there"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def shift(self, name: str, amount: Numeric) -> Self:
        xp = namespace(self, amount)
        if name == "vol":
            vols, amount = align(self.vols, xp.asarray(amount)[..., None, None])
            return self.with_fields(vols=vols + amount)
        moved = super().shift(name, amount)
        if name != "spot" or self.sticky != "delta":
            return moved
        ratio = xp.maximum(moved.spot / xp.where(self.spot > 0, self.spot, 1), 1e-6)
        strikes, ratio = align(self.strikes, xp.asarray(ratio)[..., None, None])
        return moved.with_fields(strikes=strikes * ratio)

    def violations(self) -> Iterator[Violation]:
        for violation in super().violations():
            yield violation._replace(axes=min(violation.axes, np.ndim(violation.bad)))
        yield Violation("times", self.times, falls(self.times), "must be in rising order", axes=1)
        later, earlier = self.strikes[..., 1:], self.strikes[..., :-1]
        yield Violation(
            "strikes", later, later <= earlier, "must each be above the one before", axes=min(later.ndim, 2)
        )

    def _convert(self, field: dataclasses.Field, value: object) -> object:
        """One row of strikes may serve every expiry."""
        return to_numbers("strikes", value, axes=1) if field.name == "strikes" else super()._convert(field, value)

    def _complete(self) -> None:
        check_grid(self.times, self.strikes, "strikes", self.vols)
        if self.strikes.shape[-2:-1] not in ((), (1,), (count := self.times.shape[-1],)):
            raise ValueError(f"strikes needs one row, or one for each of the {count} times; got {self.strikes.shape}")

    def _surroundings(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("spot", "rate", "dividend_yield", "dividends")}

    def _with_spot_dividends(self) -> Self:
        """Escrow depends on the expiry, so no one diffusion has it. This gives the grid's options the same prices."""
        if self.dividends is None or self.dividends.model == "spot":
            return self
        surface = self.with_fields(dividends=self.dividends.with_fields(model="spot"))
        return surface.with_fields(vols=surface._read(_unescrowed_vols))

    def _read(
        self, reading: Callable[..., Result], *inputs: Numeric, centre: Array | None = None, compiled: bool = False
    ) -> Result:
        """`reading(smiles, *inputs)` in the input's precision. On the host it uses float64 and compiles nothing."""
        typed = [x.dtype for x in jax.tree.leaves((self, inputs)) if not getattr(x, "weak_type", type(x) is float)]
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if all(x.itemsize < 8 for x in typed) else np.float64)
        with jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
            centre = self.spot if centre is None else centre
            if is_traced(self, centre):
                return _build_and_read(reading, *cast_to((self, centre, inputs), dtype))
            smiles = _smiles_on_host(self)._replace(centre=cast_to(centre, float))
            is_large = reading is _vol and math.prod(np.broadcast_shapes(*map(np.shape, inputs))) >= _MANY
            if compiled or is_traced(inputs) or (is_large and not is_staging()):
                return _read_compiled(reading, *cast_to((smiles, inputs), dtype))
            return cast_to(reading(smiles, *cast_to(inputs, float)), dtype)


_BLACK_SCHOLES = BlackScholes(spot=1.0, vol=0.0)
_LOCAL_VOL = LocalVol(spot=1.0, times=[1.0], levels=[1.0], vols=[[0.0]])


def cast_to(tree: Result, dtype: np.dtype | type | None) -> Result:
    """Every leaf as an array, and as one of NumPy if its values are known."""
    return jax.tree.map(lambda x: (jnp if is_traced(x) else np).asarray(x, dtype), tree)


def _on_device(values: Array) -> Array:
    return values if isinstance(values, jax.Array) else jax.device_put(values)


def _smiles(surface: VolSurface) -> Smiles:
    """An impossible grid reads as NaN."""
    xp, vols = namespace(surface), surface.vols
    for violation in surface.violations():
        if violation.field in ("times", "strikes", "vols") and may_hold(violation.bad):
            bad = xp.any(violation.bad, axis=tuple(range(-violation.axes, 0)))
            vols = xp.where(bad[..., None, None], np.nan, vols)
    return mended(Smiles.through(surface, surface.times, surface.strikes, vols))


@functools.lru_cache(maxsize=4)
def _smiles_on_host(surface: VolSurface) -> Smiles:
    return _smiles(cast_to(surface, float))


@functools.lru_cache(maxsize=4)
def _arbitrage(surface: VolSurface) -> str:
    with np.errstate(all="ignore"):
        return find_arbitrage(_smiles_on_host(surface._with_spot_dividends()))


@functools.partial(jax.jit, static_argnums=0)
def _read_compiled(reading: Callable[..., Result], smiles: Smiles, inputs: tuple[Array, ...]) -> Result:
    return reading(smiles, *inputs)


@functools.partial(jax.jit, static_argnums=0)
def _build_and_read(
    reading: Callable[..., Result], surface: VolSurface, centre: Array, inputs: tuple[Array, ...]
) -> Result:
    return reading(_smiles(surface)._replace(centre=centre), *inputs)


def _vol(smiles: Smiles, strike: Array, expiry: Array) -> Array:
    """A bad input is kept out of the reading, where it would spoil the gradient of the others."""
    xp = namespace(smiles, strike, expiry)
    valid_strike, valid_expiry = ((x >= 0) & (x < np.inf) for x in (strike, expiry))
    vol = smiles.vol_at(xp.where(valid_strike, strike, 1), xp.where(valid_expiry, expiry, 1))
    return xp.where(valid_strike & valid_expiry, vol, np.nan)


def _forward(smiles: Smiles, expiry: Array) -> Array:
    xp = namespace(smiles, expiry)
    return xp.where(expiry >= 0, xp.maximum(Carry.until(smiles.market, expiry).forward(smiles.market.spot), 0), np.nan)


def _strike(smiles: Smiles, delta: Array, expiry: Array) -> Array:
    """Bisection for Black's d1, and then a step of Newton's method, which carries the derivatives."""
    market = smiles.market
    carry, shift = Carry.until(market, expiry), displacement(market, expiry)
    probability = abs(delta) / (carry.growth * discount(market.rate, expiry))
    exists = (probability > 0) & (probability < 1) & (expiry > 0)
    wanted, time = jnp.sign(delta) * ndtri(jnp.where(exists, probability, 0.5)), jnp.where(expiry > 0, expiry, 1)

    def origin(distance: Array) -> Array:
        return shift + (market.spot - shift) * jnp.exp(distance)

    def excess(distance: Array) -> Array:
        deviation = smiles.vol(origin(distance), time) * jnp.sqrt(time)
        return deviation * (deviation / 2 - wanted) - distance

    def halve(step: Array, distance: Array) -> Array:
        return distance + jnp.sign(lax.stop_gradient(excess(distance))) * (8 * 0.5**step).astype(distance.dtype)

    start = jnp.zeros(jnp.broadcast_shapes(wanted.shape, market.shape), wanted.dtype)
    distance = lax.stop_gradient(lax.fori_loop(0, 28, halve, start))
    miss, slope = jax.jvp(excess, (distance,), (jnp.ones_like(distance),))
    return jnp.where(exists & (abs(miss) < 1e-3), carry.forward(origin(distance - miss / slope)), np.nan)


def _unescrowed_vols(smiles: Smiles) -> Array:
    """A vol is about in inverse proportion to the geometric mean of the displaced spot and strike."""
    surface = cast(VolSurface, smiles.market)
    xp, rank = namespace(surface), len(surface.shape)
    times = in_front(surface.times, rank)
    shift = xp.moveaxis(displacement(surface, times), 0, -1)[..., None]
    carry, spot = Carry(*(each[..., None] for each in smiles.carry)), surface.spot[..., None, None]
    origin = carry.origin(surface.strikes)
    return surface.vols * xp.sqrt((spot - carry.paid) * (origin - carry.paid) / ((spot - shift) * (origin - shift)))
