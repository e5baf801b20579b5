"""The mesh for implicit steps: where its nodes crowd, how they move, and how many steps each period takes.

One mesh serves the whole life, and its places are the nodes' logs today. It drifts with the forward, so that the
equation has no drift for differences to smear. Where barriers are watched it rides on them, with a node on each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics import Pair, Stretch, cell_of, choose, clamp, larger, or_one, running_sum, sum_after
from jaxlat.solvers.backward import Grid, Mesh, Problem, payoff_breaks
from jaxlat.solvers.implicit.extent import DEVIATIONS, extent_of
from jaxlat.solvers.timeline import Period, ends_on_any, event_schedules

_FOCUS = 0.7
"""Nodes are evenly spaced within so many standard deviations of where they crowd."""
_MILD_DRIFT = 0.4
"""In standard deviations over the life. An American's nodes follow all of a drift that is twice as steep."""
_NARROWEST = 0.02
"""The least share of its first width to which a corridor is followed."""
_SPARE_CELLS = 2
"""Beyond the range at each end, for what a projection spills past a barrier."""
_CORRIDOR_CELLS = 5
"""The fewest between two barriers: a stencil must fit."""
_EASING = 0.85
"""Today's step is shorter than the others by this share, which damps the ripples about the exercise boundary."""


class _Track(NamedTuple):
    """A barrier's course, in log spot, from the start to the end of each period."""

    near: Array
    """Whether it ever comes within reach."""
    start: Array
    end: Array


class Layout:
    """A fine mesh and its grids. The coarse one takes `steps` steps over a life without events."""

    def __init__(self, problem: Problem, periods: Period, factor_count: int, steps: Array, drifts: bool) -> None:
        contract, model, self.periods = lax.stop_gradient((problem.contract, problem.model, periods))
        self.problem = problem._replace(contract=contract, model=model)
        has_factor = model.factor() is not None
        factors = model.factor_nodes(contract.expiry, factor_count) if has_factor else 0 * contract.expiry[None]
        drift = self.periods.carry - (0 if model.jumps is None else model.jumps.compensation)
        self.extent = extent_of(self.problem, self.periods, factors, drift)
        self.ends_sharply = ends_on_any(self.periods, *event_schedules(contract, model), contract.expiry[None])

        tracks = self._tracks(problem, periods)
        motion = self._motion(periods, drift * (self._share_of_drift() if drifts else 0), *tracks)
        self.lower, self.upper = lax.stop_gradient(tracks)
        self.motion = lax.stop_gradient(motion)
        self.stretch, lowest, highest = self._spanning(self._crowded())

        counts, ages = self._steps(steps)
        self.mesh = Mesh(self.stretch, self.stretch.at(problem.nodes), factors)
        self.grids = motion._replace(
            lowest=jnp.where(self.lower.near & periods.guarded, lowest, motion.lowest),
            highest=jnp.where(self.upper.near & periods.guarded, highest, motion.highest),
            steps=2 * counts,
            timing=ages,
        )

    def coarse(self) -> tuple[Mesh, Grid]:
        """Every other spot, and every other step. The factor keeps its nodes: its differences are of fourth order."""
        stretch, (_, places, factors), grids = self.stretch, self.mesh, self.grids
        stretch = stretch._replace(first=stretch.first / 2, spacing=2 * stretch.spacing)
        grids = grids._replace(lowest=grids.lowest / 2, highest=grids.highest / 2, steps=grids.steps / 2)
        return Mesh(stretch, places[::2], factors), grids

    def _share_of_drift(self) -> Array:
        """An exercise boundary errs several times as much if it sweeps across the nodes, so a mild drift is left."""
        steepness = abs(self.extent.forward[-1]) / self.extent.deviation
        return jnp.where(self.problem.contract.american, jnp.clip(steepness / _MILD_DRIFT - 1, 0, 1), 1)

    def _tracks(self, problem: Problem, periods: Period) -> tuple[_Track, _Track]:
        """The lower barrier's and the upper one's. Outside their window they stand still."""
        extent, zeros = self.extent, jnp.zeros_like(periods.length)
        tracks = dict.fromkeys((1, -1), _Track(jnp.bool(False), zeros, zeros))
        if (barriers := problem.guards) is None:
            return tracks[1], tracks[-1]
        opens, closes = barriers.window or (0, np.inf)
        times = jnp.stack([zeros, periods.length])
        dates, escrows = periods.start[None] + times, jax.vmap(periods.escrow_at)(times)
        dates = clamp(dates, opens, closes)
        for direction, exists, level, _ in barriers.sides(dates):
            start, end = jnp.log(larger(level - escrows, level / 64) / problem.root)
            edge = jnp.min(direction * extent.forward, initial=0) - (extent.below if direction == 1 else extent.above)
            in_reach = periods.guarded & (jnp.maximum(direction * start, direction * end) > edge)
            tracks[direction] = _Track(exists & in_reach.any(), start, end)
        return tracks[1], tracks[-1]

    def _motion(self, periods: Period, velocity: Array, lower: _Track, upper: _Track) -> Grid:
        """Grids that shift the mesh, and between two barriers scale it. As yet they have no barriers and no steps."""
        end = running_sum(velocity * periods.length)
        start, zeros = end - velocity * periods.length, jnp.zeros_like(end)
        pivot, first_scale, last_scale = zeros, zeros + 1, zeros + 1
        length = jnp.where(periods.length > 0, periods.length, 1)
        if self.problem.guards is not None:
            anchor = choose(lower.near, lower, upper)
            pivot += lax.stop_gradient(jnp.where(anchor.near, anchor.start[0], 0))
            start = jnp.where(anchor.near, anchor.start, start)
            velocity = jnp.where(anchor.near, (anchor.end - anchor.start) / length, velocity)
        if self.problem.widens:
            both = lower.near & upper.near
            widths = or_one(both, upper.start - lower.start, upper.end - lower.end)
            first_scale, last_scale = (larger(gap / lax.stop_gradient(widths[0][0]), _NARROWEST) for gap in widths)
        grids = Grid.unbounded(start - pivot * first_scale, velocity, first_scale, len(self.problem.nodes))
        return grids._replace(pivot=pivot, widening=(last_scale - first_scale) / length)

    def _places(self, logs: Array) -> Array:
        """At the end of each period."""
        return self.motion.places(logs, self.periods.length)

    def _crowded(self) -> Stretch:
        """Nodes crowd about the spot, and about the nearest barrier or else the payoff's break."""
        problem, extent, barriers = self.problem, self.extent, self.problem.contract.barriers()
        kink = self._nearest(payoff_breaks(problem.contract), extent.forward[-1])
        sides = [] if barriers is None else barriers.sides(0 * kink)
        focus = self._nearest([jnp.where(side.exists, side.level, 0) for side in sides], kink)
        sweep = self._places(focus)[-1] - focus  # it stays at its spot while the nodes drift past
        width = _FOCUS * extent.deviation + abs(sweep) / 2
        if barriers is not None:  # the jump of one date has spread over just one period by the next
            width *= jnp.minimum(1, 2 / jnp.sqrt(jnp.sum(self.ends_sharply, dtype=width.dtype)))
        both = self.lower.near & self.upper.near
        if (well := problem.model.calm_well(problem.contract.expiry)) is not None:
            # Paths linger where the vol is low, so the value bends most there.
            bottom, wall = jnp.log(well[0] / problem.model.spot), well[1] + abs(sweep)
            is_narrow = (wall < width) & (abs(bottom) < DEVIATIONS * extent.deviation) & ~both
            focus, width = choose(is_narrow, (bottom, wall), (focus, width))
        width = jnp.where(both, jnp.minimum((self.upper.start[0] - self.lower.start[0]) / 2, width), width)

        deviation, travel = extent.deviation, self._places(extent.forward)[-1]
        if events := problem.contract.events():  # the first may leave a jump that has had little time to spread
            schedules = [event.times for event in events if event.times.size]
            has_event = ends_on_any(self.periods, *schedules, problem.contract.expiry[None])
            until_first = jnp.min(jnp.where(has_event, running_sum(extent.variances), jnp.inf))
            deviation = jnp.sqrt(deviation * jnp.sqrt(until_first))
        scale = _FOCUS * deviation + abs(travel) / 2
        # Spots that share the mesh need it most near the break.
        centre = travel / 2 + jnp.clip(self._places(kink)[-1] - travel, -problem.spread, problem.spread)
        return Stretch(centre, scale, (focus + sweep / 2 - centre) / scale, larger(width, problem.finest) / scale)

    def _nearest(self, levels: list[Array], otherwise: Array) -> Array:
        """The log of the level that is nearest to the spot, if any is in reach."""
        best, distance = (
            otherwise,
            self.problem.spread + DEVIATIONS * self.extent.deviation + abs(self.extent.forward[-1]),
        )
        for level in levels:
            log = jnp.log(larger(level, 0) / self.problem.model.spot)
            best, distance = jnp.where(abs(log) < distance, log, best), jnp.minimum(abs(log), distance)
        return best

    def _spanning(self, stretch: Stretch) -> tuple[Stretch, Array, Array]:
        """The stretch spaced to span the range, and the nodes on the barriers, which are the coarse mesh's too."""
        problem, extent, lower, upper, barriers = self.problem, self.extent, self.lower, self.upper, self.problem.guards
        low = jnp.minimum(self._places(extent.forward - extent.below).min(), -extent.below)
        high = jnp.maximum(self._places(extent.forward + extent.above).max(), extent.above)
        cells = len(problem.nodes) // 2
        if barriers is None:
            low, high = stretch.position(jnp.stack([low, high]))
            spacing = (high - low) / (2 * cells)
            return stretch._replace(first=low / spacing, spacing=spacing), low, high

        stops = barriers.knock == "out" and barriers.window is None and problem.model.jumps is None
        stops = stops and not problem.contract.has_own_events
        low = jnp.where(lower.near & (stops | (lower.start[0] < low)), lower.start[0], low)
        high = jnp.where(upper.near & (stops | (upper.start[0] > high)), upper.start[0], high)
        # If the spot is far past a barrier, the ends have crossed and any mesh will do.
        low, high = choose(high > low, (low, high), (high - stretch.scale, low + stretch.scale))
        low, high, anchor, top = stretch.position(jnp.stack([low, high, self.motion.pivot[0], upper.start[0]]))
        spacing, both = (high - low) / (cells - 2 * _SPARE_CELLS), lower.near & upper.near
        across = jnp.where(both, jnp.maximum(cell_of((top - anchor) / spacing), _CORRIDOR_CELLS), 0)
        spacing = jnp.where(both, (top - anchor) / jnp.maximum(across, 1), spacing)
        node = jnp.round((anchor - (low + high) / 2) / spacing + cells / 2)
        return stretch._replace(first=2 * (anchor / spacing - node), spacing=spacing / 2), 2 * node, 2 * (node + across)

    def _steps(self, steps: Array) -> Pair:
        """Each period's coarse steps, and the root of the time since a kink at its end over that at its start.

        A kink spreads as that root does, so steps are even in it. Time here counts mostly by its variance.
        """
        problem, length, variances = self.problem, self.periods.length, self.extent.variances
        spans, slots = (2 * variances / variances.sum() + length / length.sum()) / 3, np.arange(len(length))
        remaining, kinks_ahead = sum_after(spans), self.ends_sharply[None] & (slots[None] >= slots[:, None])
        young = jnp.sqrt(larger(remaining - jnp.max(jnp.where(kinks_ahead, remaining[None], 0), axis=1), 0))
        old = jnp.sqrt(young**2 + spans)
        counts = jnp.maximum(steps * (old - young), 1 + self.ends_sharply)
        if problem.contract.events() or problem.early:
            # Theta comes from the first period alone, and only its steps ease off toward today.
            counts = jnp.where(slots == 0, jnp.maximum(counts, jnp.clip(3 * counts, steps / 6, steps / 2)), counts)
        if (jumps := problem.model.jumps) is not None:
            counts += 3 * jumps.intensity * length  # explicit, they need steps shorter than the wait for one
        return -cell_of(-counts), young / larger(old, 1e-30)


def longest_step(period: Period, grid: Grid) -> Array:
    """A bound on the period's steps."""
    return period.length / grid.steps * 2 / (1 + grid.timing)


def time_after(period: Period, grid: Grid, done: Array) -> Array:
    """The time into the period after `done` steps back."""
    share, age = done / grid.steps, grid.timing
    share += jnp.where(period.start > 0, 0, _EASING * share**2 * (1 - share))
    return period.length * (1 - share) * (1 + share * (1 - age) / (1 + age))
