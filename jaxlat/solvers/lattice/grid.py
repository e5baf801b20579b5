"""Where the nodes stand in each period, and how many steps it takes.

Every period has its own evenly spaced nodes in log spot. They drift with the forward, or ride on the barriers
while those are watched and within reach. Steps are as long as gives each outer branch a probability of 1/6,
which makes the error fall as spacing**4; what is left of the period is one partial step.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Barrier, Vanilla
from jaxlat.models import LocalVol
from jaxlat.numerics.arrays import running_sum
from jaxlat.solvers.timeline import Period, barriers, is_escrowed

FAR = 200.0
"""A log spot that no lattice reaches."""

_SPARE_NODES = 7
_EARLY_SHARE = 1 / 8
"""However early a date, the nodes before it are fine enough for this share of the steps to fit."""
_CORRIDOR_CELLS = 8
_CORRIDOR_STEPS = 512
"""Steps that narrow corridors may add: after so many on `_CORRIDOR_CELLS` cells, 2 paths in a million are left."""
_PEAK_VARIANCE = 2.4
"""Local variance may be this many times that which sets the step: the outer probabilities are then 0.4."""


class Grid(NamedTuple):
    """A time t into the period, node j stands at log(risky part of the spot / root) =
    origin + velocity * t + j * (spacing + widening * t)."""

    origin: Array
    velocity: Array
    spacing: Array
    widening: Array
    steps: Array
    """Not a whole number."""
    pace: Array
    """Below 1, the steps cover only this share of the period: a corridor so narrow forgets the rest."""
    lowest: Array
    highest: Array
    """The nodes on the barriers, or positions far outside the grid."""

    def spacing_at(self, time: Array) -> Array:
        return self.spacing + self.widening * time

    def logs(self, nodes: Array, time: Array) -> Array:
        return self.origin + self.velocity * time + nodes * self.spacing_at(time)


def node_count(contract: Any, steps: int) -> int:
    return 8 * math.ceil((2 * _reach(contract) * math.sqrt(steps / 3) + _SPARE_NODES) / 8)


def step_budget(steps: int) -> float:
    """The most steps that all periods take together: for the variance, the drift, the minimum and corridors."""
    return (2.5 + 1 + 1 / 4) * steps + max(steps, _CORRIDOR_STEPS)


def to_spots(root: Array, logs: Array) -> Array:
    limit = math.log(np.finfo(logs.dtype).max) / 2
    return root * jnp.exp(jnp.clip(logs, -limit, limit))


def to_logs(root: Array, spots: Array) -> Array:
    positive = spots > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, spots, root) / root), -FAR)


def lay_out(contract: Any, model: Any, periods: Period, root: Array, steps: Array, nodes: int) -> Grid:
    """`steps` is the nominal count: that of an option without events, which `nodes` must be enough for."""
    reach, length, expiry = _reach(contract), periods.length, contract.expiry
    vol, carry, span = periods.vol, periods.carry, length
    stepping_vol = vol
    if isinstance(model, LocalVol):
        vol, stepping_vol = _typical_vols(*lax.stop_gradient((model, periods)), reach)
    if isinstance(model, LocalVol) or not isinstance(contract, Vanilla):
        # Derivatives must not drag the nodes across the kinks of a surface or the jumps of a user's payoff.
        vol, carry, span = lax.stop_gradient((vol, carry, span))
    finest = np.finfo(root.dtype).eps ** 0.5
    deviation = jnp.sqrt(running_sum(vol**2 * span) + finest**2)
    # A user's payoff may grow as the square of the spot, which weights paths two variances higher.
    half_range = deviation * (reach if isinstance(contract, Vanilla) else jnp.maximum(reach, reach / 2 + 2 * deviation))
    low, high = _range(model, periods, root, half_range, carry * span, steps)

    cells = 2 * reach * jnp.sqrt(steps / 3)
    usual = jnp.minimum(2 * reach * deviation[-1], (high - low) / math.sqrt(_EARLY_SHARE)) / cells
    velocity, slip = carry, jnp.zeros_like(carry)
    if isinstance(contract, Barrier) and contract.monitoring is None:
        lower, upper = _tracks(contract, periods, root, low, high)
        attached = lower.near | upper.near
        velocity = jnp.where(lower.near, lower.velocity, jnp.where(upper.near, upper.velocity, carry))
        slip = jnp.maximum(*(jnp.where(track.near, abs(carry - track.velocity), 0) for track in (lower, upper)))
        lag = (velocity - carry) * length
        low, high = low + jnp.minimum(lag, 0), high + jnp.maximum(lag, 0)
        if contract.knock == "out":
            low = jnp.where(lower.near, jnp.clip(lower.at(length), low, high), low)
            high = jnp.where(upper.near, jnp.clip(upper.at(length), low, high), high)

    def steps_for(spacing: Array) -> Array:
        needs = [3 * stepping_vol**2 / spacing**2, 2 * slip / spacing, steps / (4 * expiry) + 0 * spacing]
        return lax.stop_gradient(jnp.stack(needs).max(axis=0) * length)

    spacing = jnp.stack([usual, (high - low) / cells, 2 * slip * expiry / steps, finest + 0 * usual]).max(axis=0)
    excess = jnp.sum(3 * stepping_vol**2 * length / spacing**2) / (2.5 * steps)
    spacing = spacing * lax.stop_gradient(jnp.sqrt(jnp.maximum(excess, 1)))
    origin = (low + high) / 2 - velocity * length - nodes // 2 * spacing
    outside, zeros = jnp.full_like(spacing, 2 * nodes), jnp.zeros_like(spacing)
    grid = Grid(origin, velocity, spacing, zeros, steps_for(spacing), zeros + 1, -outside, outside)
    if not isinstance(contract, Barrier) or contract.monitoring is not None:
        return grid

    # Put a node on each barrier within reach.
    both = lower.near & upper.near
    widths = [jnp.maximum(jnp.where(both, upper.at(t) - lower.at(t), 1), finest) for t in (0 * length, length)]
    if contract.knock == "out":
        across = jnp.clip(jnp.floor(jnp.sqrt(widths[0] * widths[1]) / spacing), _CORRIDOR_CELLS, nodes - _SPARE_NODES)
        first, last = (jnp.where(both, width / across, spacing) for width in widths)
    else:  # the vanilla that it turns into needs the whole range and all its steps, which limits how close nodes get
        width = jnp.minimum(*widths)
        crowded = both & (width < _CORRIDOR_CELLS * spacing) & (width > (high - low) / cells)
        allowance = jnp.sum(jnp.where(crowded, grid.steps, 0)) / steps
        closest = jnp.maximum((high - low) / cells, spacing * lax.stop_gradient(jnp.sqrt(allowance / (1 + allowance))))
        across = jnp.floor(jnp.maximum(width / spacing, jnp.clip(width / closest, 1, _CORRIDOR_CELLS)))
        first, last = (jnp.where(both & (width > closest), each / across, spacing) for each in widths)
        # Spacings that change fast would carry the vanilla's far nodes faster than the vol can follow. A corridor
        # of so few cells loses as many paths at its mean width.
        rushed = crowded & (abs(last - first) * first * (nodes / 4) > vol**2 * length)
        first, last = (jnp.where(rushed, jnp.sqrt(first * last), each) for each in (first, last))
    anchor = jnp.where(lower.near, lower.start, upper.start)
    node = nodes // 2 + jnp.round((anchor + velocity * length - (low + high) / 2) / last)
    wanted = steps_for(jnp.sqrt(first * last))
    # The earliest periods are served first, since the later ones then hardly matter.
    spare = jnp.maximum(steps, _CORRIDOR_STEPS)
    extra = jnp.clip(wanted - grid.steps, 0, spare)
    taken = jnp.minimum(wanted, grid.steps + jnp.clip(spare - (running_sum(extra) - extra), 0, extra))
    return Grid(
        origin=jnp.where(attached, anchor - node * first, origin),
        velocity=velocity - node * (widening := (last - first) / jnp.where(periods.real, length, 1)),
        spacing=first,
        widening=widening,
        steps=taken,
        pace=jnp.where(periods.real, taken / wanted, 1),
        lowest=jnp.where(lower.near, node, -outside),
        highest=jnp.where(upper.near, node + jnp.where(both, across, 0), outside),
    )


def _reach(contract: Any) -> float:
    """Standard deviations kept either side of the forward. Beyond them the value is taken as linear in the spot,
    which a user's payoff need not be."""
    return 4.5 if isinstance(contract, Vanilla) else 9.0


def _range(model: Any, periods: Period, root: Array, reach: Array, growth: Array, steps: Array) -> tuple[Array, Array]:
    """The lowest and highest log spots that matter at the end of each period."""
    shrink = lax.stop_gradient(jnp.log(periods.kept))
    forward = running_sum(growth + shrink) - shrink
    low, high = forward - reach, forward + reach
    if model.dividends is None or model.dividends.cash is None or is_escrowed(model):
        return low, high

    def pay(lost: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        """Follow the lowest, middle and highest paths through a cash dividend, which may exceed any of them."""
        paths, cash = date
        falls = jnp.log(jnp.maximum(1 - cash / to_spots(root, paths + lost), 1 / 16))
        # Far below the middle the value is nearly straight: only a fine lattice gains by following that path to 0.
        return lost + jnp.maximum(falls, jnp.sqrt(jnp.maximum(steps / 64, 9)) * falls[1]), lost

    paths = lax.stop_gradient((jnp.stack([low, forward, high], axis=1), periods.cash / periods.kept))
    lost = lax.scan(pay, jnp.zeros_like(paths[0][0]), paths)[1]
    return low + jnp.maximum(lost[:, 0], lost[:, 2] - 6), high + lost[:, 2]


class _Track(NamedTuple):
    """A barrier's course through each period, in the grid's coordinate."""

    near: Array
    start: Array
    velocity: Array

    def at(self, time: Array) -> Array:
        return self.start + self.velocity * time


def _tracks(contract: Barrier, periods: Period, root: Array, low: Array, high: Array) -> tuple[_Track, _Track]:
    zeros, length = jnp.zeros_like(low), periods.length
    tracks = dict.fromkeys((1, -1), _Track(jnp.zeros_like(periods.real), zeros, zeros))
    opening, midway = periods.escrow_at(0), periods.escrow_at(length / 2)
    for side, exists, level, growth in barriers(contract, periods.start):
        # An escrow bends the course slightly; take its slope half-way.
        halfway = level * jnp.exp(growth * length / 2)
        clear = halfway > 1.01 * midway
        velocity = growth + jnp.where(clear, (growth - periods.carry) * midway, 0) / jnp.where(
            clear, halfway - midway, 1
        )
        start, edge = to_logs(root, level - opening), low if side == 1 else high
        gaps = [side * (start + velocity * length - edge), side * (start + periods.carry * length - edge)]
        tracks[side] = _Track(periods.guarded & exists & (jnp.maximum(*gaps) > 0), start, velocity)
    return tracks[1], tracks[-1]


def _typical_vols(model: LocalVol, periods: Period, reach: float) -> tuple[Array, Array]:
    """For each period of a surface, the vol that sets the range of the nodes and the vol that sets the step."""
    logs = jnp.log(model.levels / model.spot)
    # How far each level's stretch of the surface, which runs to its neighbours, is from the spot.
    below = jnp.concatenate([jnp.full_like(logs[:1], -FAR), logs[:-1]])
    above = jnp.concatenate([logs[1:], jnp.full_like(logs[:1], FAR)])
    distances = jnp.maximum(jnp.maximum(below, -above), 0)[None]
    drift = running_sum(abs(periods.carry) * periods.length - jnp.log(periods.kept) + periods.cash / model.spot)

    def deviation(vol: Array) -> Array:
        return jnp.sqrt(running_sum(vol**2 * periods.length))

    def peak(width: Array) -> Array:
        return jnp.max(jnp.where(distances <= (width + drift)[:, None], periods.vol, 0), axis=1)

    def mean(width: Array) -> Array:
        probes = jnp.log(model.spot) + width[:, None] * jnp.linspace(-1, 1, 7, dtype=width.dtype)[None]
        return jnp.sqrt(jnp.mean(jax.vmap(model.along)(periods.vol, probes) ** 2, axis=1))

    highest = peak(2 * reach * deviation(periods.vol.max(axis=1)))
    typical = mean(3 * deviation(mean(3 * deviation(highest))))
    stepping = highest / math.sqrt(_PEAK_VARIANCE)
    return jnp.maximum(typical, stepping / math.sqrt(2)), jnp.maximum(typical, stepping)
