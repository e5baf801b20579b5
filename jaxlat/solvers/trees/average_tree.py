"""The accelerated binomial method of Klassen (2001), "Simple, fast, and flexible pricing of Asian options"."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Lookback
from jaxlat.models import BlackScholes, Curve, integral
from jaxlat.numerics import Numeric, Pair, epsilon, larger, pick, richardson, take
from jaxlat.solvers.base import KinkedSolver, Solver, check_word
from jaxlat.solvers.path.averaging import PathOption, timeline
from jaxlat.solvers.path.limits import StochasticPathSolver
from jaxlat.solvers.path.presets import lattice_for, vecer_for
from jaxlat.solvers.path.state import EVERY_PATH_OPTION, gain, log_move, opening
from jaxlat.solvers.richardson import MAX_PASSES, SteppedSolver
from jaxlat.solvers.trees import slices
from jaxlat.solvers.trees.schemes import SCHEMES, Branches, Step
from jaxlat.status import Status

MAX_ENTRIES = 50_000_000
"""In all the tables of one time slice."""

_PASSES = {"R0": 0, "R1": 1, "R2": 2, "R1l": 2, "bracket": 2}
_NODE_REACH = 7
"""Standard deviations of the spot kept either side of its mean."""
_TABLE_WIDTH, _WIDEST_TABLE = 4, 6
"""In units of vol * sqrt(expiry). Given the spot, the log of a continuous average has a standard deviation of
at most 1 / 3 of that, and of any average 1 / 2: the trim keeps 6 of them either side."""


class Slice(NamedTuple):
    """The nodes of one time slice. Entry k of a node's table is at log(state / spot today) = `first` + k h."""

    lowest: Array
    """How many up moves lead to the first node."""
    level: Array
    """log(spot / spot today), before dividends."""
    first: Array
    last: Array
    """The number of the last entry in use."""
    overhang: Array
    """How many entries beyond the last one may be extrapolated to: none if the table has been trimmed there."""


class AverageTree(StochasticPathSolver, KinkedSolver, SteppedSolver):
    """A binomial tree with a table of averages (or extremes) at each node, and extrapolation in the steps.

    Args:
        steps: time steps of the finest tree. The extrapolations also run a half and a quarter as many.
        extrapolation: "R0" is the plain tree, "R1" removes its 1 / N error and "R2" then 1 / N**2. "R1l" takes
            the second error to be 1 / (N log N). For American options the last two usually close in from
            opposite sides, and "bracket" is their midpoint.
        spacing: the `a` of eq. 11, which sets the tables' spacing in the log of the average.
        scheme: "crr" or "middle_of_tree" (eq. 4).
        trim: leave out the spots and averages that are too improbable to matter.
    """

    extrapolation: str = "R2"
    spacing: float = 0.01
    scheme: str = "crr"
    trim: bool = True

    handles = (EVERY_PATH_OPTION,)
    most_steps = 4096
    failure = (
        Status.INVALID_PROBABILITY,
        "a probability falls outside [0, 1], because one step's drift outweighs its vol; use more steps or Auto()",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_word(self, "extrapolation", _PASSES)
        check_word(self, "scheme", ("crr", "middle_of_tree"))
        if not (isinstance(self.spacing, int | float) and 0 < self.spacing <= 1):
            raise ValueError(f"AverageTree: spacing must be a number above 0 and at most 1, got {self.spacing!r}")
        if self.steps < (least := 2 ** _PASSES[self.extrapolation]):
            raise ValueError(
                f"AverageTree: {self.extrapolation} needs at least {least} steps, got {self.steps}; "
                "extrapolation='R0' is the plain tree"
            )
        if (entries := self.working_size()) > MAX_ENTRIES:
            raise ValueError(
                f"AverageTree: the tables would hold {entries:,} entries, and the limit is {MAX_ENTRIES:,}; "
                "use fewer steps or a larger spacing"
            )

    def price(self, contract: PathOption, model: BlackScholes) -> Array:
        counts = [self.steps >> halvings for halvings in range(_PASSES[self.extrapolation], -1, -1)]
        values = [dataclasses.replace(self, steps=n, extrapolation="R0")._roll(contract, model) for n in counts]
        orders = _orders(contract)
        value = richardson(values, counts, orders)
        if self.extrapolation in ("R1l", "bracket"):
            once = [richardson(values[i : i + 2], counts[i : i + 2], orders) for i in (0, 1)]
            logarithmic = richardson(once, [n * math.log(n) for n in counts[1:]], [1])
            value = logarithmic if self.extrapolation == "R1l" else (logarithmic + value) / 2
        now = gain(contract, model.spot, opening(contract, model, timeline(contract, model)))
        return jnp.maximum(value, jnp.where(contract.exercisable_today, larger(now, 0), 0))

    def counterpart(self, contract: PathOption, model: BlackScholes, precise: bool = False) -> Solver:
        """The cheapest grid that prices the whole batch."""
        vecer = vecer_for("standard")
        if contract.european is True and vecer.covers(contract, model):
            return vecer
        return lattice_for("standard", contract)

    def orders(self, contract: PathOption) -> Sequence[Numeric]:
        return _orders(contract)[_PASSES[self.extrapolation] :]

    def working_size(self, *_: object) -> int:
        return self._nodes * self._entries(_WIDEST_TABLE, self._per_deviation)

    def resolution(self) -> float:
        return 2 / math.sqrt(self.steps >> _PASSES[self.extrapolation])

    @property
    def _nodes(self) -> int:
        return 1 + (min(self.steps, math.ceil(_NODE_REACH * math.sqrt(self.steps))) if self.trim else self.steps)

    @property
    def _per_deviation(self) -> float:
        """Eq. 11: how many table entries span vol * sqrt(expiry)."""
        return (1 + self.steps / 100) / self.spacing

    def _entries(self, width: float, per_deviation: float) -> int:
        whole = math.sqrt(self.steps)  # no two paths to a node are ever further apart than this
        return math.ceil((min(width, whole) if self.trim else whole) * per_deviation) + 3

    def _roll(self, contract: PathOption, model: BlackScholes) -> Array:
        """Section 3.2: the value on the plain tree, if the option is not exercised today."""
        steps, spot, line = self.steps, model.spot, timeline(contract, model)
        times = slices.slice_times(contract, model, steps)
        deviation = jnp.sqrt(model.total_variance(contract.expiry))
        interest, income = (jnp.diff(integral(term, times)) for term in (model.rate, model.dividend_yield))
        strike = spot if contract.strike is None else jnp.where(contract.strike > 0, contract.strike, spot)
        step = Step(interest - income, deviation / math.sqrt(steps), jnp.log(spot / strike), steps)
        chance, up, down = SCHEMES[self.scheme].branches(step)

        per_deviation = self._per_deviation
        if isinstance(contract, Lookback):  # the tree's own levels are then entries, and need no interpolation
            per_deviation = math.ceil(per_deviation / math.sqrt(steps)) * math.sqrt(steps)
        uneven = getattr(contract, "fixings", None) is not None or isinstance(model.vol, Curve)
        size = self._entries(_WIDEST_TABLE if uneven else _TABLE_WIDTH, per_deviation)
        h = deviation / per_deviation
        offsets = h * jnp.arange(size, dtype=h.dtype)[None]

        samples = slices.samples(contract, model, line, times)
        start = jnp.log(larger(opening(contract, model, line) / spot, epsilon(h)))
        tree = self._slices(contract, samples, start, (chance, up, down), h, size)
        kept = slices.retained(model, times)
        allowed = jnp.append(False, slices.exercise_slices(contract, times)[:-1])

        def payoff(nodes: Slice, kept: Array) -> Array:
            states = (spot * jnp.exp(nodes.first))[:, None] * jnp.exp(offsets)
            return larger(gain(contract, (spot * kept * jnp.exp(nodes.level))[:, None], states), 0)

        def back(values: Array, terms: tuple) -> tuple[Array, None]:
            """Eq. 8."""
            nodes, later, sample, chance, interest, kept, allowed = terms
            rows = jnp.arange(self._nodes, dtype=jnp.int32) + (nodes.lowest - later.lowest)
            children = jnp.clip(jnp.stack([rows, rows + 1]), 0, self._nodes - 1)[..., None]
            moves = jnp.stack([down, up])[:, None, None]
            states = (nodes.first[:, None] + offsets)[None]
            states = _advance(contract, states, nodes.level[None, :, None], moves, sample)
            falls, rises = _look_up(values, later, children, (states - take(later.first, children)) / h)
            hold = jnp.exp(-interest) * (chance * rises + (1 - chance) * falls)
            if contract.european is True:
                return hold, None
            return jnp.where(allowed, larger(hold, payoff(nodes, kept)), hold), None

        earlier, later, last = pick(tree, slice(-1)), pick(tree, slice(1, None)), pick(tree, -1)
        terms = earlier, later, samples, chance, interest, kept[:-1], allowed
        values, _ = lax.scan(back, payoff(last, kept[-1]), terms, reverse=True)
        return jnp.where(jnp.all((chance >= 0) & (chance <= 1)), values[0, 0], jnp.nan)

    def _slices(
        self, contract: PathOption, samples: slices.Sample, start: Array, branches: Branches, h: Array, size: int
    ) -> Slice:
        """Eq. 6 and Figure 6: each node's table, from the least, the usual and the greatest state there."""
        count, (chance, up, down) = self._nodes, branches
        index = jnp.arange(self.steps + 1, dtype=jnp.int32)
        usual_ups = jnp.pad(jnp.cumsum(jnp.clip(chance, 0, 1)), (1, 0))
        lowest = jnp.clip(jnp.round(usual_ups).astype(jnp.int32) - count // 2, 0, jnp.maximum(index + 1 - count, 0))
        # Rows that the tree has not yet grown into repeat its top node.
        ups = jnp.minimum(lowest[:, None] + jnp.arange(count, dtype=jnp.int32)[None], index[:, None])
        levels = ups.astype(h.dtype) * (up - down) + index[:, None].astype(h.dtype) * down

        def forward(ranges: Array, terms: tuple) -> Pair:
            step, ups, level, lowest_before, sample = terms
            rose, fell = (
                _advance(contract, ranges[:, jnp.clip(rows, 0, count - 1)], (level - move)[None], move, sample)
                for rows, move in ((ups - 1 - lowest_before, up), (ups - lowest_before, down))
            )
            rose, fell = jnp.where((ups > 0)[None], rose, fell), jnp.where((ups < step)[None], fell, rose)
            usual = fell[1] + ups.astype(h.dtype) / step.astype(h.dtype) * (rose[1] - fell[1])
            ranges = jnp.stack([jnp.minimum(rose[0], fell[0]), usual, jnp.maximum(rose[2], fell[2])])
            return ranges, ranges

        root = start + jnp.zeros_like(h, shape=(3, count))
        _, ranges = lax.scan(forward, root, (index[1:], ups[1:], levels[1:], lowest[:-1], samples))
        least, usual, greatest = jnp.moveaxis(jnp.concatenate([root[None], ranges]), 1, 0)
        needed = jnp.ceil((greatest - least) / h - epsilon(h) ** 0.5)
        skipped = jnp.clip(jnp.round((usual - least) / h) - size // 2, 0, jnp.maximum(needed + 1 - size, 0))
        whole = needed - skipped < size
        return Slice(lowest, levels, least + skipped * h, jnp.minimum(needed - skipped, size - 1), 2 * whole)


def _orders(contract: PathOption) -> list[float]:
    """A tree sees an extreme only at its steps, which costs an error in 1 / sqrt(steps)."""
    return [power / (2 if isinstance(contract, Lookback) else 1) for power in range(1, MAX_PASSES + 3)]


def _advance(contract: PathOption, state: Array, level: Array, move: Array, sample: slices.Sample) -> Array:
    """Eq. 7, in logs: the state after the spot has gone from `level` to `level` + `move`."""
    taken = level + (move if isinstance(contract, Lookback) else log_move(contract, move, sample.lateness))
    return state + log_move(contract, taken + jnp.log(sample.retained) - state, sample.share)


def _look_up(values: Array, nodes: Slice, rows: Array, position: Array) -> Array:
    """Quadratic interpolation through the entry below and the two after it; fewer if the table has fewer."""
    last = take(nodes.last, rows)
    position = jnp.clip(position, 0, last + take(nodes.overhang, rows).astype(last.dtype))
    below = jnp.clip(jnp.floor(position), 0, jnp.maximum(last - 2, 0))
    index, x = rows * values.shape[1] + below.astype(jnp.int32), position - below
    a, b, c = (take(values.ravel(), index + i) for i in range(3))
    return a + x * (jnp.where(last > 0, b - a, 0) + (x - 1) * jnp.where(last > 1, (a + c) / 2 - b, 0))
