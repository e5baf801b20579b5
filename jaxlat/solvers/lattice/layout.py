"""Where the nodes stand in each period, and how many steps it takes.

Every period has its own nodes. They drift with the forward, or ride on the barriers while those are watched and within
reach. Steps are as long as gives each outer branch a probability of 1/6, which makes the error fall as spacing**4; what
is left of the period is one partial step.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.numerics import Numeric, larger, log_limit, quotient, running_sum
from jaxlat.solvers.backward import Grid, Problem, to_logs
from jaxlat.solvers.lattice import corridor
from jaxlat.solvers.lattice.corridor import SPARE_NODES
from jaxlat.solvers.lattice.reach import Reach, deviations_kept, reach_of
from jaxlat.solvers.timeline import Period

_VARIANCE_STEPS = 2.5
"""All periods together may take this many times the nominal steps for their variance, before nodes are spread."""


class Resolution(NamedTuple):
    """How fine a lattice to lay out."""

    steps: Array
    """The nominal count: that of an option without events."""
    room: Numeric
    """How many cells a period may have."""
    early_share: Numeric
    """However early a date, the nodes before it are fine enough for this share of the steps to fit."""
    longest_step: Array | None
    """For each period, the longest step that resolves the events in and after it."""
    effort: float
    """How many times the usual steps the refinements may take."""


def cell_count(contract: SpotContract, steps: Numeric) -> Numeric:
    """A step of variance v with outer probabilities of 1/6 spans sqrt(3 v)."""
    return 2 * deviations_kept(contract) * (steps / 3) ** 0.5


def node_count(cells: float) -> int:
    return 8 * math.ceil((cells + SPARE_NODES) / 8)


def step_budget(steps: float, effort: float) -> float:
    """The most steps that all periods take together: for the variance, the drift, the minimum and corridors."""
    return ((_VARIANCE_STEPS + 2) * effort + 1 / 4) * steps + max(steps, corridor.EXTRA_STEPS)


def lay_out(problem: Problem, periods: Period, resolution: Resolution) -> tuple[Period, Grid]:
    """The grid of every period, and the periods with their barriers dropped once no path is left between them."""
    reach = reach_of(problem, periods, resolution.steps)
    if (barriers := problem.guards) is None:
        return periods, _Layout(problem, periods, resolution, reach).free_grid()
    periods, emptied = corridor.mark_emptied(problem, barriers, periods, reach.vol)
    layout = _Layout(problem, periods, resolution, reach)
    lower, upper = _tracks(problem, barriers, periods, reach)
    layout.ride(lower, upper, barriers.knock)
    return periods, layout.pinned_grid(lower, upper, barriers.knock)._replace(emptied=emptied)


class _Track(NamedTuple):
    """A barrier's course through each period, in log spot."""

    near: Array
    start: Array
    velocity: Array

    def at(self, time: Numeric) -> Array:
        return self.start + self.velocity * time


def _tracks(problem: Problem, barriers: Barriers, periods: Period, reach: Reach) -> tuple[_Track, _Track]:
    """The lower barrier's and the upper one's."""
    zeros, length, never = jnp.zeros_like(periods.length), periods.length, jnp.zeros_like(periods.real)
    tracks = dict.fromkeys((1, -1), _Track(never, zeros, zeros))
    opening, midway = periods.escrow_at(0), periods.escrow_at(length / 2)
    variance, spent = reach.deviation**2, reach.vol**2 * length
    for direction, exists, level, growth in barriers.sides(periods.start):
        # An escrow bends the course slightly; take its slope half-way.
        halfway = level * jnp.exp(growth * length / 2)
        clear = halfway > 1.01 * midway
        bend = quotient((growth - periods.carry) * midway, halfway - midway, clear)
        track = _Track(exists, to_logs(problem.root, level - opening), growth + bend)
        # The edge of the range, followed back from the period's end to a few earlier times.
        edge, near = reach.low if direction == 1 else reach.high, never
        for back in (0, 1 / 2, 7 / 8, 63 / 64, 1):
            narrowing = deviations_kept(problem.contract) * (reach.deviation - jnp.sqrt(abs(variance - back * spent)))
            earlier = edge - back * periods.carry * length + direction * (narrowing - problem.spread)
            near |= direction * (track.at((1 - back) * length) - earlier) > 0
        # Against a drift, a share exp(-2 * gap * drift / vol**2) of the paths reach it, maybe before those times.
        gap = direction * (reach.forward - periods.carry * length - track.start) - problem.spread
        drift = direction * (periods.carry - track.velocity)
        near |= (gap < drift * length) & (4 * gap * drift < (deviations_kept(problem.contract) * reach.vol) ** 2)
        tracks[direction] = track._replace(near=periods.guarded & exists & near)
    return tracks[1], tracks[-1]


class _Layout:
    """The range that each period's nodes must span at its end, and how they move."""

    def __init__(self, problem: Problem, periods: Period, resolution: Resolution, reach: Reach) -> None:
        self.problem, self.periods, self.resolution, self.reach = problem, periods, resolution, reach
        self.low, self.high = reach.low - problem.spread, reach.high + problem.spread
        self.velocity = reach.carry
        self.slip = jnp.zeros_like(reach.carry)  # the speed of the forward against the nodes

    def ride(self, lower: _Track, upper: _Track, knock: str) -> None:
        """Move with the barrier in reach. A knock-out needs no nodes beyond it."""
        carry, length = self.reach.carry, self.periods.length
        self.velocity = jnp.where(lower.near, lower.velocity, jnp.where(upper.near, upper.velocity, carry))
        self.slip = jnp.maximum(*(jnp.where(track.near, abs(carry - track.velocity), 0) for track in (lower, upper)))
        lag = (self.velocity - carry) * length
        self.low, self.high = self.low + jnp.minimum(lag, 0), self.high + jnp.maximum(lag, 0)
        if knock == "out":
            self.low = jnp.where(lower.near, jnp.clip(lower.at(length), self.low, self.high), self.low)
            self.high = jnp.where(upper.near, jnp.clip(upper.at(length), self.low, self.high), self.high)

    def free_grid(self) -> Grid:
        """Nodes that take no care to fall on a barrier."""
        spacing, count = self._spacing(), len(self.problem.nodes)
        origin = self._middle(spacing) - count // 2 * spacing
        return Grid.unbounded(origin, self.velocity, spacing, count)._replace(steps=self._steps(spacing))

    def pinned_grid(self, lower: _Track, upper: _Track, knock: str) -> Grid:
        """The grid moved, and between two barriers squeezed, so that a node is on each barrier in reach."""
        free, length, both = self.free_grid(), self.periods.length, lower.near & upper.near
        count, anchor = len(self.problem.nodes), jnp.where(lower.near, lower.start, upper.start)
        gaps = (upper.at(time) - lower.at(time) for time in (0, length))
        widths = [jnp.maximum(jnp.where(both, gap, 1), self.problem.finest) for gap in gaps]
        if knock == "out":
            across, first, last = corridor.knock_out_cells(both, widths, free.spacing, count)
        else:
            tightest, variance = (self.high - self.low) / self.resolution.room, self.reach.vol**2 * length
            share = free.steps / self.resolution.steps
            across, first, last = corridor.knock_in_cells(both, widths, free.spacing, count, tightest, share, variance)
        node = count // 2 + jnp.round((anchor - self._middle(free.spacing)) / last)

        # The earliest periods are served first, since the later ones then hardly matter.
        wanted, spare = self._steps(jnp.sqrt(first * last)), jnp.maximum(self.resolution.steps, corridor.EXTRA_STEPS)
        extra = jnp.clip(wanted - free.steps, 0, spare)
        taken = jnp.minimum(wanted, free.steps + jnp.clip(spare - (running_sum(extra) - extra), 0, extra))
        return free._replace(
            origin=jnp.where(lower.near | upper.near, anchor - node * first, free.origin),
            spacing=first,
            pivot=node,
            widening=(last - first) / jnp.where(self.periods.real, length, 1),
            steps=taken,
            # The steps cover only this share of the period: a corridor so narrow forgets the rest.
            timing=jnp.where(self.periods.real, taken / wanted, 1),
            lowest=jnp.where(lower.near, node, free.lowest),
            highest=jnp.where(upper.near, node + jnp.where(both, across, 0), free.highest),
        )

    def _middle(self, spacing: Array) -> Array:
        """Of the nodes, at the start. Any that would overflow go below the range, where a spot of 0 does no harm."""
        travel = self.velocity * self.periods.length
        ceiling = 0.9 * log_limit(spacing) - jnp.maximum(travel, 0)
        return jnp.minimum((self.low + self.high) / 2 - travel, ceiling - len(self.problem.nodes) / 2 * spacing)

    def _spacing(self) -> Array:
        reach, (steps, room, early_share, longest_step, effort) = self.reach, self.resolution
        contract, length = self.problem.contract, self.periods.length
        cells, age = cell_count(contract, steps), lax.stop_gradient(self.periods.end / contract.expiry)
        final_range = 2 * deviations_kept(contract) * reach.deviation[-1]
        wanted = jnp.minimum(final_range, (reach.high - reach.low) / early_share**0.5) / cells
        if longest_step is not None:
            # Against a drift the value has a boundary layer vol**2 / slip thick, which takes more cells as steps grow.
            # Today's price reads the layer of the first periods, and only the smooth outside of the later ones.
            layer = 40 / cells * jnp.cbrt(age) * reach.vol**2 / jnp.maximum(self.slip, self.problem.finest)
            finer = lax.stop_gradient(jnp.minimum(reach.vol * jnp.sqrt(3 * longest_step), layer) / wanted)
            wanted *= jnp.minimum(finer, 1)
        floors = [
            (self.high - self.low) / room,
            2 * self.slip * jnp.sqrt(age) * contract.expiry / (effort * steps),  # for at most twice these steps
            self.problem.finest,
        ]
        spacing = functools.reduce(larger, floors, wanted)
        excess = jnp.sum(3 * reach.vol**2 * length / spacing**2) / (_VARIANCE_STEPS * effort * steps)
        return spacing * lax.stop_gradient(jnp.sqrt(jnp.maximum(excess, 1)))

    def _steps(self, spacing: Array) -> Array:
        """Enough for the variance, for the drift to cross at most half a cell in each, and for exercise."""
        least = self.resolution.steps / (4 * self.problem.contract.expiry) + 0 * spacing
        needs = [3 * self.reach.vol**2 / spacing**2, 2 * self.slip / spacing, least]
        return lax.stop_gradient(jnp.stack(needs).max(axis=0) * self.periods.length)
