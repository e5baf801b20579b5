"""The accelerated binomial model of Breen (1991)."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Vanilla
from jaxlat.features import Term
from jaxlat.models import Dividends, Flat
from jaxlat.numerics import Mask, Numeric, Pair, epsilon, larger, log_limit, richardson
from jaxlat.record import date_tolerance, due_by
from jaxlat.solvers.analytic import BlackScholesFormula
from jaxlat.solvers.base import Route, Routes, check_count, check_word
from jaxlat.solvers.lattice.band import Tree
from jaxlat.solvers.lattice.payoffs import Payoff, oriented, payoff_of
from jaxlat.solvers.trees.schemes import SCHEMES
from jaxlat.solvers.trees.textbook import REACH, Binomial, TreeSolver

_TAPS = 8
"""Terms of a jump's sum in each iteration of its loop."""
_MAX_DIVIDEND = 0.99


class AcceleratedBinomial(TreeSolver[Vanilla]):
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

    handles = ({Vanilla, Term.AMERICAN, Term.PROPORTIONAL_DIVIDENDS},)

    def __post_init__(self) -> None:
        check_count(self, "points", 2, 4)
        check_word(self, "nested", (False, True))
        check_word(self, "scheme", SCHEMES)
        check_count(self, "steps", self._counts[-1], self.most_steps)
        object.__setattr__(self, "steps", self._plain.steps)

    @property
    def _counts(self) -> list[int]:
        return [2**i if self.nested else i + 1 for i in range(self.points)]

    @property
    def _plain(self) -> Binomial:
        return Binomial(self.steps, self.scheme)

    def price(self, contract: Vanilla, model: Flat) -> Array:
        value = self._extrapolated(contract, model.with_fields(dividends=None), 0)
        if model.dividends is not None:
            share, critical, last = self._critical_dividends(contract, model, model.dividends)
            value += share * (self._extrapolated(contract, model.with_fields(dividends=critical), last) - value)
        return larger(contract.exercise_value(model.spot), value)

    def routes(self, contract: Vanilla, model: Flat) -> Routes:
        limit, rest = super().routes(contract, model)
        # Section V's interpolation is for puts. Breen leaves a call with dividends to the plain tree.
        plain = Route(contract.is_call & has_dividends(contract, model), self._plain)
        return [Route(contract.european, BlackScholesFormula()), limit, plain, rest]

    def _extrapolated(self, contract: Vanilla, model: Flat, start: Numeric) -> Array:
        """Eq. 5, with exercise at step `start`, unless that is 0, and at equal parts of the steps after it."""
        payoff = payoff_of(contract, model, model.spot)
        tree = oriented(self._plain.tree(contract, model), payoff)
        kept = 1 if model.dividends is None else model.dividends.retained(contract.expiry)
        values = [_bermudan(tree, payoff, kept, self._jumps(start, count)) for count in self._counts]
        return payoff.unit * richardson(values, self._counts, range(1, self.points))

    def _jumps(self, start: Numeric, count: int) -> list["_Jump"]:
        dates = [start + (2 * i * (self.steps - start) + count) // (2 * count) for i in range(count + 1)]
        jumps = [_Jump(end - begin, -(-self.steps // count)) for begin, end in itertools.pairwise(dates)]
        return jumps if isinstance(start, int) else [_Jump(start, self.steps), *jumps]

    def _critical_dividends(
        self, contract: Vanilla, model: Flat, dividends: Dividends
    ) -> tuple[Array, Dividends, Array]:
        """Eq. 8's dividend over the critical one, the critical dividends, and the step of the last.

        The paper gives no formula. A dividend is taken to preclude early exercise if it is worth the interest on
        the strike over the longest wait for one. Unequal dividends enter through their sum.
        """
        expiry = contract.expiry
        amounts = 0.0 if dividends.proportional is None else dividends.proportional
        live = due_by(dividends.times, expiry) & (amounts > 0)
        times, amounts = jnp.where(live, dividends.times, 0), jnp.where(live, amounts, 0)
        wait = jnp.max(times - jnp.max(jnp.where(times[None] < times[:, None], times[None], 0), axis=1))
        enough = jnp.minimum(contract.strike * jnp.expm1(model.rate * wait) / model.spot, _MAX_DIVIDEND)
        critical = jnp.where(live, larger(amounts, enough), 0)
        # A dividend falls on the first step at or after its date, as on the plain tree.
        last = jnp.ceil((times.max() - date_tolerance(times.max())) / expiry * self.steps)
        share = amounts.sum() / jnp.where(live.any(), critical.sum(), 1)
        return share, dividends.with_fields(proportional=critical), last.astype(jnp.int32)


def has_dividends(contract: Vanilla, model: Flat) -> Mask:
    """Where a proportional dividend goes ex by expiry."""
    return model.dividends is not None and model.dividends.retained(contract.expiry) < 1


class _Jump(NamedTuple):
    """From one exercise date to the next."""

    steps: Numeric
    most: int
    """A bound on `steps`, which fixes the shapes of arrays."""


def _bermudan(tree: Tree, payoff: Payoff, kept: Numeric, jumps: Sequence[_Jump]) -> Array:
    """The tree's value with exercise only at the end of each of `jumps` (eq. 6)."""
    growth, dtype = sum(tree.weights), tree.spacing.dtype

    def level(step: Numeric, ups: Array) -> Array:
        return jnp.exp(jnp.minimum(step * tree.down + ups * tree.spacing, log_limit(ups) / 2))

    def holding_values(step: Numeric, lowest: Numeric, width: int, jumps: Sequence[_Jump]) -> Array:
        """The holding values of `width` nodes of `step`, from the one with `lowest` up moves; for 0, the root's."""
        jump, *later = jumps
        fewest, chances = _likely_ups(tree.weights[1] / growth, jump)
        step, lowest, width = step + jump.steps, lowest + fewest, width + len(chances)
        # Levels as products of coarse and fine ones, because exponentials would cost more than the sums.
        coarse = level(step, lowest + jnp.arange(0, width, _TAPS, dtype=dtype))
        exercise = payoff.exercise(jnp.outer(coarse, level(0, jnp.arange(_TAPS, dtype=dtype))).ravel(), kept)
        hold = holding_values(step, lowest, width, later) if later else 0
        values, weights = larger(jnp.where(step > 0, exercise, 0), hold), chances * growth**jump.steps
        return _sliding_sums(values, weights) if len(values) > len(weights) else jnp.sum(values * weights)

    return holding_values(0, 0, 0, jumps)


def _likely_ups(chance: Array, jump: _Jump) -> Pair:
    """The fewest up moves that matter, and the chances of that number and the next ones, each from the one before."""
    steps, width = jump.steps, _TAPS * math.ceil(min(jump.most + 1, REACH * math.sqrt(jump.most) + 1) / _TAPS)
    fewest = jnp.clip(jnp.round(chance * steps - (width - 1) / 2), 0, jnp.maximum(steps + 1 - width, 0))
    ups, nil = fewest + jnp.arange(width, dtype=chance.dtype), epsilon(chance) ** 2
    ratios = jnp.maximum(steps - ups + 1, 0) * (chance + nil) / (jnp.maximum(ups, 1) * (1 - chance + nil))
    logs = jnp.cumsum(jnp.log(ratios))
    terms = jnp.exp(logs - lax.stop_gradient(logs).max())
    return fewest, terms / terms.sum()


def _sliding_sums(values: Array, weights: Array) -> Array:
    """The weighted sum of each run of len(weights) values, but the last."""
    size = len(values) - len(weights)

    def add_terms(state: Pair, some: Array) -> tuple[Pair, None]:
        sums, values = state
        return (sum((some[k] * values[k : k + size] for k in range(_TAPS)), sums), jnp.roll(values, -_TAPS)), None

    return lax.scan(add_terms, (jnp.zeros_like(values[:size]), values), weights.reshape(-1, _TAPS))[0][0]
