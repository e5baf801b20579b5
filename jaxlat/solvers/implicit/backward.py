"""The backward equation for any contract on one asset under local vol.

Implicit steps are stable whatever the vol, so the nodes can crowd about the spot while the wings have vols of several
hundred percent. The fine grid has half the coarse one's spacing and step, and so a quarter of its error in both.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import SpotContract
from jaxlat.features import BARRIER_TERMS, DIVIDENDS, EXERCISES, Term
from jaxlat.models import LocalVol
from jaxlat.models.curve import integral
from jaxlat.numerics.arrays import dot, larger
from jaxlat.numerics.loops import largest_in_chunk
from jaxlat.solvers.base import Solver, WithDerivativesOf, rounding_error
from jaxlat.solvers.implicit.grid import extrapolated, keeping_solves, row_ends, times_of_variance
from jaxlat.solvers.implicit.rollback import Layers, Rollback
from jaxlat.solvers.lattice.bounds import within_bounds
from jaxlat.solvers.limits import escrow_violations
from jaxlat.solvers.timeline import Period, is_escrowed, timeline
from jaxlat.status import Violation

_DEVIATIONS = 5.0
"""How far the nodes reach, in standard deviations at the vols on the way."""
_FURTHEST = 12.0
"""In the log of the spot. Less than exp(-furthest) of the price comes from paths that return from so far away."""
_NEARLY_NOTHING = 1e-3
"""The share of the spot to which the nodes reach down, where dividends may take it to 0."""
_SPREAD = 2.0
"""If all nodes were as close as those at the spot, they would reach so many of its standard deviations."""
_MUCH_INTEREST = 0.15
"""The rate and the yield over an option's life at which it gets the most periods."""
_STEEP = 1.5
"""The most drift over an option's life, in standard deviations, that nodes which stay in place resolve well."""
_WINGED = 2.5
"""The greatest multiple of the vol at the spot that the explicit lattice is trusted with."""


def is_steep(contract: SpotContract, model: LocalVol) -> Array:
    drift = integral(model.rate, contract.expiry) - integral(model.dividend_yield, contract.expiry)
    return drift**2 >= _STEEP**2 * integral(model.spot_vols(), contract.expiry, power=2)


def has_high_wings(contract: SpotContract, model: LocalVol) -> Array:
    """Where, at some time in the option's life, some vol is far above that at the spot."""
    near = model.spot_vols()
    winged = model.vols.max(axis=-1) > _WINGED * near.values
    return integral(near.with_fields(values=winged), contract.expiry) > 0


class BackwardEquation(Solver[SpotContract, LocalVol]):
    """Finite differences, extrapolated from two grids."""

    nodes: int
    """On each side of the spot, on the coarse grid."""
    periods: tuple[int, int]
    """The fewest and the most. The dates of the contract and the model add to them."""
    steps: int = 1
    """In each period, on the coarse grid."""
    smooth: bool = False
    """Whether to soften each exercise, at the cost of an error in 1 / steps. Else it is a kink in the parameters."""

    handles = ({SpotContract, LocalVol, Term.CURVES, *BARRIER_TERMS, *EXERCISES, *DIVIDENDS},)
    forward_limit = 6

    def price(self, contract: SpotContract, model: LocalVol) -> Array:
        expiry, frozen = lax.stop_gradient((contract.expiry, model))
        periods = timeline(contract, model, [contract.expiry * _shares_of_life(frozen, expiry, *self.periods)])
        first = jax.tree.map(lambda x: x[0], periods)
        risky = model.spot - first.escrow_at(0) if is_escrowed(model) else model.spot
        logs, root = _place_nodes(frozen, expiry, lax.stop_gradient(periods), 2 * self.nodes), lax.stop_gradient(risky)
        grids = [Rollback(contract, model, root, logs[:: 2 // n], n * self.steps, self.smooth) for n in (2, 1)]

        def cross(states: list[Layers], period: Period) -> list[Layers]:
            return [grid.cross(state, period) for grid, state in zip(grids, states, strict=True)]

        def visit(states: list[Layers], each: tuple[Period, Array]) -> tuple[list[Layers], None]:
            return lax.cond(each[1], keeping_solves(cross), lambda states, _: states, states, each[0]), None

        expired = [grid.at_expiry() for grid in grids]
        states, _ = lax.scan(visit, expired, (periods, largest_in_chunk(periods.real)), reverse=True)
        (fine, stops), (coarse, _) = (grid.today(x, first, risky) for grid, x in zip(grids, states, strict=True))
        value = jnp.where(stops, contract.exercise_value(model.spot), extrapolated(fine, coarse))
        return within_bounds(contract, model, value)

    def error(self, contract: SpotContract, model: LocalVol, price: Array) -> Array:
        fewer = (self.periods[0] // 2, self.periods[1] // 2)
        rough = dataclasses.replace(self, nodes=self.nodes * 2 // 3, periods=fewer).price(contract, model)
        return 2 * abs(price - rough) + self.nodes * rounding_error(price, contract)

    def working_size(self, contract: SpotContract, model: LocalVol) -> int:
        return 2 * self.nodes

    def sort_key(self, contract: SpotContract, model: LocalVol) -> Array:
        return contract.expiry

    def for_curvature(self, contract: SpotContract) -> Solver:
        return self if contract.american is False else WithDerivativesOf(self, BackwardEquation(128, (64, 64), 4, True))

    def violations(self, contract: SpotContract, model: LocalVol) -> Iterator[Violation]:
        return escrow_violations(contract, model)


def _shares_of_life(model: LocalVol, expiry: Array, fewest: int, most: int) -> Array:
    """Where the periods end: closer together near both ends of the life, and where the vol is high. Spares are 0.

    Early exercise errs as the interest at stake over periods**1.5, so more interest gets more periods.
    """
    interest = abs(integral(model.rate, expiry)) + abs(integral(model.dividend_yield, expiry))
    count = jnp.clip(most * (interest / _MUCH_INTEREST) ** 0.45, fewest, most)
    remaining = jnp.sin(np.pi / 2 * jnp.minimum(np.arange(1, most, dtype=expiry.dtype) / count, 1)) ** 1.5
    vols = model.spot_vols()
    rates = vols.values**2 + larger(integral(vols, expiry, power=2) / expiry / 2, 1e-8)
    total = integral(vols.with_fields(values=rates), expiry)
    return times_of_variance(model, total * larger(1 - remaining, 0), rates) / expiry


def _place_nodes(model: LocalVol, expiry: Array, periods: Period, count: int) -> Array:
    """The logs of `count` nodes to either side of the spot, spaced as a sinh that reaches as far as the paths do."""
    ends = jnp.minimum(row_ends(model), expiry)
    by_level = jnp.sqrt(dot(jnp.diff(ends, prepend=jnp.zeros_like(ends[:1])), model.vols**2))
    paid = jnp.sum(periods.cash) / model.spot + jnp.sum(1 - periods.kept)
    drift = jnp.max(abs(jnp.cumsum(periods.carry * periods.length))) - jnp.log1p(-jnp.minimum(paid, 0.95))
    deviation = larger(jnp.sqrt(integral(model.spot_vols(), expiry, power=2)), 1e3 * jnp.finfo(expiry.dtype).eps)

    # Walk outward by a share of the local standard deviation at a time.
    sides, strides = jnp.array([-1, 1], expiry.dtype), 20

    def stride(_: Array, reach: Array) -> Array:
        local = model.along(by_level, jnp.log(model.spot) + sides * reach)
        return reach + _DEVIATIONS / strides * larger(local, deviation)

    # Where dividends may well take the whole spot, the value bends close to 0, and is not straight below the nodes.
    lowest = larger(jnp.exp(-_DEVIATIONS / 2 * deviation) - paid, _NEARLY_NOTHING)
    least = jnp.where(sides < 0, -jnp.log(lowest), 0)
    reach = jnp.minimum(larger(lax.fori_loop(0, strides, stride, drift + 0 * sides), least), _FURTHEST)
    slope = jnp.minimum(_SPREAD * jnp.hypot(deviation, drift), _FURTHEST / 4)
    stretch = jnp.full_like(reach, 3)
    for _ in range(3):  # towards sinh(stretch) / stretch = reach / slope
        stretch = jnp.arcsinh(reach / slope * stretch)
    places = np.linspace(-1, 1, 2 * count + 1, dtype=expiry.dtype)
    stretch = jnp.where(places < 0, stretch[0], stretch[1])
    return slope * jnp.sinh(stretch * places) / stretch
