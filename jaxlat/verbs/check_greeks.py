"""Autodiff Greeks beside finite differences of the price."""

import dataclasses
import itertools
import math
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxlat.contracts import Contract, Custom
from jaxlat.models import BlackScholes, Curve, Heston, LocalVol, Model, VolSurface
from jaxlat.numerics import Numeric, Pair, epsilon, namespace, total
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import Plan
from jaxlat.sticky import Bumped, Position
from jaxlat.verbs import driver
from jaxlat.verbs.greeks import Greeks, greeks, moved, on_surface
from jaxlat.verbs.higher_greeks import HigherGreeks, higher_greeks
from jaxlat.verbs.price import price_or_nan
from jaxlat.verbs.two_asset_greeks import TwoAssetGreeks

_AllGreeks = Greeks | TwoAssetGreeks | HigherGreeks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class GreeksCheck:
    """Prints as a table."""

    autodiff: _AllGreeks
    finite_difference: _AllGreeks
    agree: Array
    """For each option, whether every Greek matches to within what the differences can resolve."""

    def __repr__(self) -> str:
        agree = np.asarray(self.agree)
        shown = tuple(map(int, np.unravel_index(np.argmin(agree), agree.shape))) if agree.size else None
        lines = [f"{np.count_nonzero(agree)} of {agree.size} options agree"]
        if shown is not None:
            lines[0] += f"; option {list(shown)}:" if shown else ""
            lines.append(f"{'':16}{'autodiff':>16}{'finite difference':>20}")
            for name, *pair in zip(self.autodiff._fields, self.autodiff, self.finite_difference, strict=True):
                exact, bumped = (np.asarray(each)[shown] for each in pair)
                for index in np.ndindex(exact.shape):
                    label = f"{name}{list(index) or ''}"
                    lines.append(f"{label:16}{exact[index]:16.7g}{bumped[index]:20.7g}")
        return "\n".join(lines)


def check_greeks(
    contract: Contract, model: Model, solver: Solver | None = None, *, higher: bool = False
) -> GreeksCheck:
    """Compare `greeks`, or with `higher` the `higher_greeks`, with differences of bumped prices.

    On a lattice the spot moves by a whole node spacing, so that the saw-tooth in its price cancels, and the
    other inputs move in proportion. Each difference is taken with two bumps; their gap shows what it resolves.
    """
    autodiff = higher_greeks(contract, model, solver) if higher else greeks(contract, model, solver)
    plan = driver.plan(contract, model, solver)
    with jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        bumps = _Bumps(plan, solver, on_surface(contract, model, solver) if isinstance(model, VolSurface) else None)
        near, far = map(bumps.higher_greeks if higher else bumps.greeks, (1, 2))
        agree = True
        for name, exact in autodiff._asdict().items():
            value, unit = near[name]
            own = tuple(range(plan.status.ndim, exact.ndim))
            share, scale = (x[..., *[None] * len(own)] for x in (bumps.tolerance, bumps.scale))
            allowed = share * (abs(value) + scale / unit) + abs(value - far[name].value)
            agree &= (abs(bumps.xp.asarray(exact) - value) <= allowed).all(axis=own)
    bumped = type(autodiff)(**{name: each.value for name, each in near.items()})
    return driver.to_device(GreeksCheck(autodiff, bumped, cast(Array, agree)))


class _Difference(NamedTuple):
    value: Array
    unit: Numeric
    """The natural size of a move in its inputs."""


class _Bumps:
    """Finite differences, with bumps measured in each input's natural unit."""

    def __init__(self, plan: Plan, solver: Solver | None, position: Position | None) -> None:
        self.xp = xp = namespace(plan.contract, plan.model)
        self.contract, self.model, self.solver = plan.contract, plan.model, solver
        smallest = 4 * epsilon(plan.contract.expiry) ** 0.25
        if position is not None:  # a vanilla's plan does not tell of the local-vol mesh that a rule may need
            self.model, smallest = Bumped.of(position), max(smallest, 0.05)
        resolutions = [max(each.resolution(), smallest) for each in plan.solvers]
        self.step = xp.asarray(resolutions, plan.dtype)[plan.route]
        self.tolerance = 2e-3 + 2 * self.step**2
        self.life = xp.maximum(self.contract.expiry, 1e-6)
        self.base = self.price()
        self.assets = getattr(self.model, "assets", [self.model])
        self.vol = _typical_vol(self.assets[0])
        spread = self.assets[0].spot * self.vol * self.life**0.5
        # A Greek that is small beside this much money, over one unit of its input, counts as 0.
        self.scale = 0.1 * (abs(self.base) + (0 if isinstance(self.contract, Custom) else spread))

    def price(self, *moves: tuple[str, Array]) -> Array:
        """A bump out of the valid range gives NaN, and so a one-sided difference."""
        contract, model = moved(self.contract, self.model, moves)
        return model.price() if isinstance(model, Bumped) else price_or_nan(contract, model, self.solver)

    def greeks(self, size: int) -> dict[str, _Difference]:
        """From bumps of `size` steps."""
        xp, step, rate = self.xp, size * self.step, self.vol / self.life**0.5
        found, *second = (self._asset_greeks(number, step) for number in range(len(self.assets)))
        if second:
            units = [each["delta"].unit for each in (found, *second)]
            found = jax.tree.map(lambda *pair: xp.stack(xp.broadcast_arrays(*pair), -1), found, *second)
            bumps = [("spot", self._of_asset(number, step * unit)) for number, unit in enumerate(units)]
            found["cross_gamma"] = _Difference(self._corners(*bumps) / (step**2 * math.prod(units)), math.prod(units))
            found["correlation"] = _Difference(self._slopes("correlation", step / 4)[0], 1)
        return found | {
            "price": _Difference(self.base, 1),
            "rho": _Difference(self._slopes("rate", step * rate / 8)[0], rate),
            "theta": _Difference(self._slopes("time", self._wait(size))[0], self.life),
        }

    def higher_greeks(self, size: int) -> dict[str, _Difference]:
        """As `greeks`, for vanna, volga, charm and veta."""
        xp, step, vol, spot = self.xp, size * self.step, self.vol, self.assets[0].spot
        move = xp.where(spot > 0, spot, 1) * vol * self.life**0.5
        bumps = {"spot": step * move, "vol": xp.minimum(step / 2, 0.2) * vol, "time": self._wait(size)}
        units = {"spot": move, "vol": vol, "time": self.life}

        def mixed(first: str, second: str) -> _Difference:
            change = self._corners((first, bumps[first]), (second, bumps[second]))
            return _Difference(change / (bumps[first] * bumps[second]), units[first] * units[second])

        inputs = {"vanna": ("spot", "vol"), "volga": ("vol", "vol"), "charm": ("spot", "time"), "veta": ("vol", "time")}
        return {name: mixed(*pair) for name, pair in inputs.items()}

    def _asset_greeks(self, number: int, step: Array) -> dict[str, _Difference]:
        xp, asset = self.xp, self.assets[number]
        vol = _typical_vol(asset)
        spot, deviation, income = xp.where(asset.spot > 0, asset.spot, 1), vol * self.life**0.5, vol / self.life**0.5
        up, down = spot * xp.expm1(step * deviation), -spot * xp.expm1(-step * deviation)
        delta, gamma = self._slopes("spot", up, number, down)
        return {
            "delta": _Difference(delta, spot * deviation),
            "gamma": _Difference(gamma, (spot * deviation) ** 2),
            "vega": _Difference(self._slopes("vol", xp.minimum(step * 0.8, 0.4) * vol, number)[0], vol),
            "dividend_rho": _Difference(self._slopes("dividend_yield", step * income / 8, number)[0], income),
        }

    def _slopes(self, name: str, up: Array, asset: int | None = None, down: Array | None = None) -> Pair:
        """The first and second derivatives, from the prices after moves of -down, 0 and up."""
        xp, down = self.xp, up if down is None else down
        rise, fall = ((self.price((name, self._of_asset(asset, move))) - self.base) / move for move in (up, -down))
        rise, fall = xp.where(xp.isnan(rise), fall, rise), xp.where(xp.isnan(fall), rise, fall)
        return (rise * down + fall * up) / (up + down), 2 * (rise - fall) / (up + down)

    def _corners(self, first: tuple[str, Array], second: tuple[str, Array]) -> Array:
        """The mixed derivative in two inputs, times both their bumps."""
        signs = itertools.product((1, -1), repeat=2)
        return total(i * j * self.price((first[0], i * first[1]), (second[0], j * second[1])) for i, j in signs) / 4

    def _of_asset(self, number: int | None, move: Array) -> Array:
        """A move that leaves any other asset alone."""
        if number is None or len(self.assets) == 1:
            return move
        return move[..., None] * (np.arange(2) == number)

    def _wait(self, size: int) -> Array:
        """The bump in time, which stops well short of the next event."""
        soonest = self.life
        for _, times, spec in (*self.contract.entries(), *self.model.entries()):
            if spec.dated:
                ahead = self.xp.where(times > 0, times, np.inf)
                soonest = self.xp.minimum(soonest, ahead.min(axis=tuple(range(-spec.axes, 0))))
        return size * self.xp.minimum(self.step * self.life / 2, soonest / 5)


def _typical_vol(asset: Model) -> Array:
    if isinstance(asset, LocalVol):
        vol = asset.vols.mean(axis=(-2, -1))
    elif isinstance(asset, Heston):
        vol = ((asset.variance + asset.long_variance) / 2) ** 0.5
    else:
        term = cast(BlackScholes, asset).vol  # or a user's model with the same field
        vol = term.values.mean(axis=-1) if isinstance(term, Curve) else term
    return namespace(vol).maximum(vol, 1e-3)
