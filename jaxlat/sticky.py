"""Prices, Greeks and scenarios on a `VolSurface`, from those of the models that stand in for it.

No solver sees a surface, so it adds no program to compile. A Greek is the stand-in's own, which holds that model's vols
fixed, plus the effect of the change that the sticky rule makes to those vols. The first part has all the kinks of the
contract and is exact. The second is smooth, and is taken by differences.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Contract, Vanilla
from jaxlat.fields import Numbers, number
from jaxlat.models import BlackScholes, LocalVol, Model, OneAsset, VolSurface
from jaxlat.models.vol_surface import cast_to
from jaxlat.numerics import Numeric, is_staging, is_traced, namespace
from jaxlat.record import broadcast_shape
from jaxlat.status import Violation

Result = TypeVar("Result")
Named = dict[str, Array]
_FIRST_ORDER = {"theta": "time", "rho": "rate", "dividend_rho": "dividend_yield", "vega": "vol"}


def stand_in(contract: Contract, model: Model) -> tuple[Model, list[Violation]]:
    """The model that prices the contract, which is the one given unless that is a surface, and a surface's rules."""
    if not isinstance(model, VolSurface):
        return model, []
    broadcast_shape([*contract.entries(), *model.entries()])
    model.warn_of_arbitrage()
    return _stand_in(contract, model), list(cast_to(model, None).violations())


def _stand_in(contract: Contract, surface: VolSurface, lift: Numeric = 0.0, centre: Array | None = None) -> OneAsset:
    if type(contract) is not Vanilla:
        return surface.as_local_vol(lift, centre=centre)
    return surface.as_black_scholes(contract.strike, contract.expiry, centre).shift("vol", lift)


@contextlib.contextmanager
def _broadcasting() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        yield


class Position(NamedTuple):
    """Options on a surface to whose every implied vol `lift` is added."""

    price_under: Callable[[Contract, Model], Array]
    """The verb for any other model, with the caller's solver. A price that fails is NaN."""
    greeks_under: Callable[[Contract, Model], Named]
    contract: Contract
    surface: VolSurface
    dtype: np.dtype
    lift: Numeric = 0.0

    @_broadcasting()
    def greeks(self) -> Named:
        model = _stand_in(self.contract, self.surface, self.lift)
        own = self.greeks_under(self.contract, model)
        total = own | self._first_order(model, own)
        if self.surface.sticky == "local-vol":
            held = own if isinstance(model, LocalVol) else self._local_greeks(0.0)
            return total | {name: held[name] for name in ("delta", "gamma", "theta")}
        if self._keeps_its_vol:
            return total
        step = self._step("spot") * namespace(self.surface).where(self.surface.spot > 0, self.surface.spot, 1)

        def moved(side: Array) -> Named:
            return self.greeks_under(self.contract, self._with_vols_after(model, "spot", side * step))

        either_side = _each(moved, self._array(1, -1))
        (up, down), (delta_up, delta_down) = either_side["price"], either_side["delta"]
        bend = (up - 2 * own["price"] + down) / step**2
        return total | {
            "delta": own["delta"] + (up - down) / (2 * step),
            "gamma": own["gamma"] + (delta_up - delta_down) / step + bend,
        }

    @_broadcasting()
    def higher_greeks(self, verb: Callable[[Contract, Model], Named]) -> Named:
        """`verb` gives them under any other model."""
        if self._keeps_its_vol:
            model = _stand_in(self.contract, self.surface)
            own, drift = verb(self.contract, model), self._vol_slope(model, "time")
            return own | {"charm": own["charm"] + own["vanna"] * drift, "veta": own["veta"] + own["volga"] * drift}
        xp, expiry = namespace(self.contract), self.contract.expiry
        lift = 3 * self._step("vol")
        wait = xp.maximum(self._step("time"), -0.02 * xp.min(xp.where(expiry > 0, expiry, 1), initial=np.inf))

        def after(move: Array) -> Named:
            return self._replace(lift=move[0])._later(move[1]).greeks()

        holds_local_vol = self.surface.sticky == "local-vol"
        moves = [(0, 0), (lift, 0), (2 * lift, 0)] + ([] if holds_local_vol else [(0, wait), (0, 2 * wait)])
        found = _each(after, self._array(*moves))
        later = _each(self._local_greeks, self._array(wait, 2 * wait)) if holds_local_vol else found
        vanna, volga, veta = (_slope(found[name][:3], lift) for name in ("delta", "vega", "theta"))
        return {
            "vanna": vanna,
            "volga": volga,
            "charm": _slope([found["delta"][0], *later["delta"][-2:]], wait),
            "veta": veta,
        }

    def scenarios(self, spot: Array, vol: Array, elapsed: Array) -> Array:
        """Each move has an axis of its own, before those of the batch."""
        if type(self.contract) is Vanilla and self.surface.sticky != "local-vol":
            return self._scenario(spot, vol, elapsed)
        xp = namespace(spot, vol, elapsed)
        if self.surface.sticky == "local-vol":
            prices = _each(lambda lift: self._scenario(spot, lift, elapsed)[:, 0], vol.ravel())
            return namespace(prices).moveaxis(prices, 0, 1)
        # Each scenario has local vols of its own. Together they would be copied for every option.
        moves = xp.broadcast_arrays(spot, vol, elapsed)
        prices = _each(lambda move: self._scenario(*move), [each.ravel() for each in moves])
        return prices.reshape(moves[0].shape[:3] + prices.shape[1:])

    def _scenario(self, spot: Array, lift: Array, elapsed: Array) -> Array:
        move = self.surface.spot * spot
        later = self.contract.after(elapsed, self.surface.spot + move)
        prices = self._replace(lift=lift).price_after(later, move, elapsed)
        if type(self.contract) is Vanilla:
            return prices
        vol = self.at_the_money + lift
        return namespace(prices, vol).where(vol >= 0, prices, np.nan)

    def price_after(self, later: Contract, move: Numeric, time: Numeric) -> Array:
        """Of the contract as it stands after `time`."""
        if self.surface.sticky != "local-vol":
            moved = self.surface.shift("spot", move).elapse(time)
            return self.price_under(later, _stand_in(later, moved, self.lift, self._centre))
        local = self.surface.as_local_vol(self.lift)
        prices = self.price_under(later, local.shift("spot", move).elapse(time))
        if type(later) is not Vanilla:
            return prices
        # A vanilla starts from the price at its own vol. The small gap to that fades with the last of the time value.
        today = self.price_under(self.contract, local)
        gap = self.price_under(self.contract, _stand_in(self.contract, self.surface, self.lift)) - today
        xp, spot = namespace(prices, gap), self.surface.spot
        before, after = abs(today - later.exercise_value(spot)), abs(prices - later.exercise_value(spot + move))
        return prices + gap * xp.where(2 * after >= before, 1, 2 * after / xp.where(before > 0, before, 1))

    @property
    def at_the_money(self) -> Array:
        return cast(Array, self.surface.as_black_scholes(self.surface.spot, self.contract.expiry).vol)

    @property
    def _keeps_its_vol(self) -> bool:
        return type(self.contract) is Vanilla and self.surface.sticky == "strike"

    @property
    def _centre(self) -> Array | None:
        """Under sticky strike, even the vols after the last expiry ignore a move in the spot."""
        return self.surface.spot if self.surface.sticky == "strike" else None

    def _later(self, time: Numeric) -> Self:
        return self._replace(contract=self.contract.elapse(time), surface=self.surface.elapse(time))

    def _local_greeks(self, time: Numeric) -> Named:
        return self.greeks_under(self.contract.elapse(time), self.surface.as_local_vol(self.lift).elapse(time))

    def _first_order(self, model: OneAsset, own: Named) -> Named:
        """The Greeks in everything but the spot."""
        if isinstance(model, BlackScholes):
            slopes = {greek: self._vol_slope(model, name) for greek, name in _FIRST_ORDER.items() if name != "vol"}
            return {greek: own[greek] + own["vega"] * slope for greek, slope in slopes.items()}
        moved = [
            self._with_vols_after(model, name, size * self._step(name))
            for name in _FIRST_ORDER.values()
            for size in (1, 2)
        ]
        vols = [cast(LocalVol, each).vols for each in (model, *moved)]
        xp = namespace(vols)
        prices = _each(lambda each: self.price_under(self.contract, model.with_fields(vols=each)), xp.stack(vols))
        own = own | {"vega": 0 * own["vega"]}  # no part of a move in implied vol leaves the local vols fixed
        return {
            greek: own[greek] + _slope([prices[0], *prices[2 * i + 1 : 2 * i + 3]], self._step(name))
            for i, (greek, name) in enumerate(_FIRST_ORDER.items())
        }

    def _vol_slope(self, model: OneAsset, name: str) -> Array:
        """Of each vanilla's own vol."""
        step = self._step(name)
        vols = (vars(each)["vol"] for each in (model, *(self._with_vols_after(model, name, n * step) for n in (1, 2))))
        return _slope(vols, step)

    def _with_vols_after(self, model: OneAsset, name: str, amount: Numeric) -> OneAsset:
        """Today's stand-in, with the vols that it would have after a move."""
        if name == "time":
            moved = self._later(amount)
        elif name == "vol":
            moved = self._replace(lift=self.lift + amount)
        else:
            moved = self._replace(surface=self.surface.shift(name, amount))
        if not isinstance(model, LocalVol):
            return model.with_fields(vol=vars(_stand_in(moved.contract, moved.surface, moved.lift))["vol"])
        times = model.elapse(amount).times if name == "time" else model.times
        return model.with_fields(vols=moved.surface.as_local_vol(moved.lift, (times, model.levels), self._centre).vols)

    def _step(self, name: str) -> Numeric:
        """Small beside the first smile's width and life, but above any noise. Time goes back, past no date."""
        xp, times = namespace(self.surface), self.surface.times
        first = xp.min(xp.where(times > 0, times, 1), initial=0.25)
        is_smooth = self.dtype == np.float64 and type(self.contract) is Vanilla and self.surface.sticky != "local-vol"
        share = 0.01 if is_smooth else 0.08
        steps = {"spot": 0.3 * xp.sqrt(first), "time": -first, "vol": 0.05}
        return xp.asarray(share * steps.get(name, 0.05), self.dtype)

    def _array(self, *values: object) -> Array:
        return namespace(values).asarray(values, self.dtype)


class Bumped(OneAsset):
    """For `check_greeks`: a position that adds up the moves made to it, and is priced after them by its sticky rule."""

    vol: Numbers = number()
    """At the money, to size the bumps."""
    position: Position
    moves: Mapping[str, Numeric]

    @classmethod
    def of(cls, position: Position) -> Self:
        surface, vol = position.surface, position.at_the_money
        return cls(spot=surface.spot, vol=vol, dividends=surface.dividends, position=position, moves={})

    def shift(self, name: str, amount: Numeric) -> Self:
        return self.with_fields(moves={**self.moves, name: self.moves.get(name, 0.0) + amount})

    def elapse(self, time: Numeric) -> Self:
        return self.shift("time", time)

    def price(self) -> Array:
        spot, lift, time = (self.moves.get(name, 0.0) for name in ("spot", "vol", "time"))
        position = self.position._replace(lift=lift)
        for name in self.moves.keys() & {"rate", "dividend_yield"}:
            position = position._replace(surface=position.surface.shift(name, self.moves[name]))
        return position.price_after(position.contract.elapse(time), spot, time)


def _slope(values: Iterable[Array], step: Numeric) -> Array:
    """From the values at 0, 1 and 2 steps, to second order."""
    here, near, far = values
    return (4 * (near - here) - (far - here)) / (2 * step)


def _each(function: Callable[..., Result], inputs: object) -> Result:
    """The function over a leading axis. Under `jit` it is compiled once, and otherwise not at all."""
    leaves, structure = jax.tree.flatten(inputs)
    if is_staging() or not len(leaves[0]):
        return lax.map(function, inputs)
    results = [function(jax.tree.unflatten(structure, each)) for each in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *values: (jnp if is_traced(values) else np).stack(values), *results)
