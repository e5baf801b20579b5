"""The accelerated binomial model of Breen (1991)."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.models import Dividends
from jaxlat.numerics.arrays import Numeric, larger
from jaxlat.numerics.extrapolation import richardson
from jaxlat.solvers.analytic.vanilla import BlackScholesFormula
from jaxlat.solvers.base import AMERICAN, Route, check_count, check_word
from jaxlat.solvers.lattice.payoffs import Payoff, oriented, payoff_of
from jaxlat.solvers.lattice.rollback import Tree
from jaxlat.solvers.lattice.schemes import SCHEMES
from jaxlat.solvers.lattice.trees import MAX_STEPS, Binomial, TreeSolver

_REACH = 6.0
"""Standard deviations kept either side of the mean, of each date's nodes and of each jump."""
_TAPS = 96
"""The most terms of a jump's sum that are written out; longer sums loop."""
_MAX_DIVIDEND = 0.99


class AcceleratedBinomial(TreeSolver):
    """Geske and Johnson's extrapolation on a binomial tree, jumping straight from one exercise date to the next.

    As `steps` grows it converges to `GeskeJohnson(points)` floored at the payoff, not to the American price.

    Args:
        steps: time steps. Each exercise date falls on the nearest one.
        points: how many options to extrapolate from: 2, 3 or 4.
        nested: give those options 1, 2, 4, 8 dates, as Omberg proposed (footnote 1), and not 1, 2, 3, 4.
        scheme: as for `Binomial`. Breen uses "crr", and Broadie and Detemple (1996) "hull_white".
    """

    points: int = 3
    nested: bool = False
    scheme: str = "crr"

    handles = ({"Vanilla", AMERICAN, "proportional dividends"},)

    def __post_init__(self) -> None:
        check_count(self, "points", 2, 4)
        check_word(self, "nested", (False, True))
        check_word(self, "scheme", SCHEMES)
        check_count(self, "steps", self._counts[-1], MAX_STEPS)
        object.__setattr__(self, "steps", self._plain.steps)

    @property
    def _counts(self) -> list[int]:
        return [2**i if self.nested else i + 1 for i in range(self.points)]

    @property
    def _plain(self) -> Binomial:
        return Binomial(self.steps, self.scheme)

    def price(self, contract: Any, model: Any) -> Array:
        value = self._extrapolated(contract, model.with_fields(dividends=None), 0)
        if model.dividends is not None:
            share, critical, last = self._critical_dividends(contract, model)
            value += share * (self._extrapolated(contract, model.with_fields(dividends=critical), last) - value)
        return jnp.where(jnp.isnan(value), value, larger(value, contract.exercise_value(model.spot)))

    def routes(self, contract: Any, model: Any) -> list[Route]:
        limit, rest = super().routes(contract, model)
        # Section V's interpolation is for puts. Breen leaves a call with dividends to the plain tree.
        plain = Route(contract.is_call & has_dividends(contract, model), self._plain)
        return [Route(contract.european, BlackScholesFormula()), limit, plain, rest]

    def _extrapolated(self, contract: Any, model: Any, start: Numeric) -> Array:
        """Eq. 5, with exercise at step `start`, unless that is 0, and at equal parts of the steps after it."""
        payoff = payoff_of(contract, model, model.spot)
        tree = oriented(self._plain.tree(contract, model), payoff)
        kept = 1 if model.dividends is None else model.dividends.retained(contract.expiry)
        values = [_bermudan(tree, payoff, kept, self._dates(start, count)) for count in self._counts]
        return payoff.unit * richardson(values, self._counts, range(1, self.points))

    def _dates(self, start: Numeric, count: int) -> list["_Date"]:
        steps = [start + (2 * i * (self.steps - start) + count) // (2 * count) for i in range(count + 1)]
        longest = -(-self.steps // count)
        if isinstance(start, int):
            return [_Date(step, step, longest) for step in steps[1:]]
        return [_Date(step, self.steps, longest if i else self.steps) for i, step in enumerate(steps)]

    def _critical_dividends(self, contract: Any, model: Any) -> tuple[Array, Dividends, Array]:
        """Eq. 8's dividend over the critical one, the critical dividends, and the step of the last.

        The paper gives no formula. A dividend is taken to preclude early exercise if it is worth the interest on
        the strike over the longest wait for one. Unequal dividends enter through their sum.
        """
        dividends, expiry = model.dividends, contract.expiry
        amounts = jnp.zeros_like(dividends.times) if dividends.proportional is None else dividends.proportional
        live = (dividends.times > 0) & (dividends.times <= expiry) & (amounts > 0)
        times, amounts = jnp.where(live, dividends.times, 0), jnp.where(live, amounts, 0)
        wait = jnp.max(times - jnp.max(jnp.where(times[None] < times[:, None], times[None], 0), axis=1))
        enough = jnp.minimum(contract.strike * jnp.expm1(model.rate * wait) / model.spot, _MAX_DIVIDEND)
        critical = jnp.where(live, larger(amounts, enough), 0)
        # A dividend falls on the first step at or after its date, as on the plain tree.
        last = jnp.ceil(times.max() / expiry * self.steps * (1 - 8 * np.finfo(expiry.dtype).eps))
        share = amounts.sum() / jnp.where(live.any(), critical.sum(), 1)
        return share, dividends.with_fields(proportional=critical), last.astype(np.int32)


def has_dividends(contract: Any, model: Any) -> Numeric:
    """Where a proportional dividend goes ex by expiry."""
    dividends = model.dividends
    if dividends is None or dividends.proportional is None:
        return False
    return ((dividends.times > 0) & (dividends.times <= contract.expiry[..., None]) & (dividends.proportional > 0)).any(
        -1
    )


class _Date(NamedTuple):
    """An exercise date, with the bounds on it that fix the shapes of arrays."""

    step: Numeric
    latest: int
    longest_jump: int
    """The most steps since the date before."""


def _bermudan(tree: Tree, payoff: Payoff, kept: Numeric, dates: Sequence[_Date]) -> Array:
    """The tree's value with exercise at `dates` only, the last of which is expiry (eq. 6)."""
    dtype = tree.spacing.dtype
    chance = tree.weights[1] / sum(tree.weights)

    def likely(steps: Numeric, most: int) -> Array:
        """The numbers of up moves that matter after `steps`."""
        width = min(most + 1, math.ceil(_REACH * math.sqrt(most)) + 2)
        first = jnp.clip(jnp.round(chance * steps - (width - 1) / 2), 0, jnp.maximum(steps + 1 - width, 0))
        return first + jnp.arange(width, dtype=dtype)

    def exercise(step: Numeric, ups: Array) -> Array:
        levels = jnp.exp(jnp.minimum(step * tree.down + ups * tree.spacing, math.log(np.finfo(dtype).max) / 4))
        return jnp.where(step > 0, larger(payoff.exercise(levels, kept), 0), 0)

    ups = likely(dates[-1].step, dates[-1].latest)
    values = exercise(dates[-1].step, ups)
    for later, date in zip(reversed(dates), reversed([_Date(0, 0, 0), *dates[:-1]]), strict=True):
        length, first = later.step - date.step, ups[0]
        ups, moves = likely(date.step, date.latest), likely(length, later.longest_jump)
        reached = (ups[0] + moves[0] - first).astype(np.int32) + jnp.arange(len(ups) + len(moves) - 1, dtype=np.int32)
        weights = _binomial_terms(chance, length, moves) * sum(tree.weights) ** length
        values = larger(exercise(date.step, ups), _sliding_sums(values.at[reached].get(mode="clip"), weights))
    return values[0]


def _binomial_terms(chance: Array, steps: Numeric, ups: Array) -> Array:
    """The chances of consecutive numbers of `ups`, from the ratio of each to the one before."""
    nil = np.finfo(chance.dtype).eps ** 2
    ratios = jnp.maximum(steps - ups + 1, nil) * (chance + nil) / (jnp.maximum(ups, 1) * (1 - chance + nil))
    logs = jnp.where(ups <= steps, jnp.cumsum(jnp.log(ratios)), -jnp.inf)
    terms = jnp.exp(logs - logs.max())
    return terms / terms.sum()


def _sliding_sums(values: Array, weights: Array) -> Array:
    """The weighted sum of each run of len(weights) values."""
    size = len(values) - len(weights) + 1
    if size == 1:
        return jnp.sum(values * weights, keepdims=True)
    blocks = -(-len(weights) // _TAPS)
    taps = -(-len(weights) // blocks)
    values, weights = (jnp.pad(x, (0, blocks * taps - len(weights))) for x in (values, weights))

    def add_block(block: Array, total: Array) -> Array:
        run, some = (
            lax.dynamic_slice_in_dim(x, block * taps, n) for x, n in ((values, size + taps - 1), (weights, taps))
        )
        return functools.reduce(jnp.add, (some[k] * run[k : k + size] for k in range(taps)), total)

    return lax.fori_loop(0, blocks, add_block, jnp.zeros_like(values[:size]))
