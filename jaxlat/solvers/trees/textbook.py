"""The textbook binomial and trinomial trees, with their classic refinements."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Custom, SpotContract, Vanilla
from jaxlat.features import Term
from jaxlat.models import Flat
from jaxlat.numerics import Numeric, larger
from jaxlat.solvers.analytic import european
from jaxlat.solvers.base import KinkedSolver, Routes, Solver, WithDerivativesOf, check_word
from jaxlat.solvers.lattice.band import HOLD, Band, Rule, Tree, roll_back
from jaxlat.solvers.lattice.payoffs import oriented, payoff_of
from jaxlat.solvers.lattice.solver import smooth_counterpart
from jaxlat.solvers.limits import after_the_limit
from jaxlat.solvers.richardson import MAX_PASSES, SteppedSolver, extrapolate
from jaxlat.solvers.trees.schemes import SCHEMES, Step
from jaxlat.status import Status

REACH = 6.3
"""Standard deviations kept either side of the mean path: the price moves by less than 1e-8 of the strike."""

S = TypeVar("S", bound=SpotContract, contravariant=True)


class TreeSolver(KinkedSolver[S, Flat], SteppedSolver[S, Flat]):
    """A tree that takes max(hold, exercise) at its nodes."""

    most_steps = 200_000
    handles = ({Vanilla, Custom, Term.AMERICAN, Term.PROPORTIONAL_DIVIDENDS},)
    failure = (
        Status.INVALID_PROBABILITY,
        "a probability falls outside [0, 1], because one step's drift outweighs its vol; "
        "use more steps, another scheme or Auto()",
    )
    branch_count: ClassVar[int] = 2

    @property
    def drifts(self) -> bool:
        """Whether an up move and a down move together change the spot."""
        return False

    def tree(self, contract: S, model: Flat) -> Tree:
        """The lattice, with NaN weights if its probabilities are not valid."""
        raise NotImplementedError

    def price(self, contract: S, model: Flat) -> Array:
        return self.roll(contract, model)

    def roll(self, contract: S, model: Flat, smooth: bool = False, reach: float = REACH) -> Array:
        """The plain tree's price or, if `smooth`, that with Black-Scholes values one step before expiry."""
        payoff, dt = payoff_of(contract, model, model.spot), contract.expiry / self.steps
        tree = oriented(self.tree(contract, model), payoff)

        def kept(step: Numeric) -> Numeric:
            if model.dividends is None:
                return 1
            # A dividend falls on the first step at or after its date.
            return model.dividends.retained(jnp.minimum(step * dt, contract.expiry))

        def terms(levels: Array, step: Numeric) -> tuple[Array]:
            return (payoff.exercise(levels, kept(step)),)

        def start(levels: Array) -> Array:
            if not smooth:
                return payoff.final(levels, kept(self.steps))
            hold = payoff.european(levels, tree.spacing, dt, kept(self.steps))
            return rule.settle(hold, *rule.terms(levels, self.steps - 1))

        rule = HOLD if contract.european is True else Rule(larger, terms, not self.drifts and model.dividends is None)
        band = Band(reach if isinstance(contract, Vanilla) else math.inf)
        value = payoff.unit * roll_back(tree, self.steps - smooth, band, start, rule)[0]
        if contract.european is not True:  # the same to rounding, but never below the payoff
            value = jnp.where(contract.american, larger(contract.exercise_value(model.spot), value), value)
        return jnp.where(jnp.isnan(sum(tree.weights)), jnp.nan, value)

    def counterpart(self, contract: S, model: Flat, precise: bool = False) -> Solver:
        return smooth_counterpart(self.steps if precise else self.steps * 9 // 16, model, precise)

    def working_size(self, contract: S, model: Flat) -> int:
        return Band(REACH if isinstance(contract, Vanilla) else math.inf).width(self.branch_count, self.steps) // 4

    def routes(self, contract: S, model: Flat) -> Routes:
        return after_the_limit(self, contract, model)


def discounted(probabilities: Sequence[Numeric], discount: Array) -> tuple[Array, ...]:
    """A tree's weights: NaN, so that no price comes out, if any probability is negative."""
    valid = jnp.all(jnp.asarray([p >= 0 for p in probabilities]))
    return tuple(jnp.where(valid, discount * p, jnp.nan) for p in probabilities)


class Binomial(TreeSolver[SpotContract]):
    """The binomial tree.

    Args:
        steps: time steps. "leisen_reimer" and "joshi" need an odd count, and add one to an even one.
        scheme: "crr", "hull_white", "jarrow_rudd", "tian", "trigeorgis", "leisen_reimer", "joshi" or
            "middle_of_tree".
        smooth: use Black-Scholes values one step before expiry (Broadie and Detemple 1996, B.4).
        richardson: extrapolate from `steps` and half as many; an integer gives that many passes.
        average: take the mean of this step count and the next.
        control_variate: correct by the same tree's error on the European option (Hull and White 1988).
    """

    scheme: str = "crr"
    smooth: bool = False
    richardson: int = False
    average: bool = False
    control_variate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_word(self, "scheme", SCHEMES)
        check_word(self, "richardson", range(MAX_PASSES + 1))
        if SCHEMES[self.scheme].odd_steps:
            object.__setattr__(self, "steps", max(3, self.steps | 1))
        if len({rung.steps for rung in self.ladder(self.richardson)}) <= self.richardson:
            raise ValueError(f"{self.steps} steps are too few for {int(self.richardson)} Richardson passes")

    def price(self, contract: SpotContract, model: Flat) -> Array:
        if self.richardson:
            value = extrapolate(self._with(richardson=False), self.richardson, contract, model)
        elif self.average:
            first, second = (self._with(average=False, steps=self.steps + extra) for extra in (0, 1))
            return (first.price(contract, model) + second.price(contract, model)) / 2
        elif self.control_variate and isinstance(contract, Vanilla):
            held = contract.with_fields(exercise="european")
            value = (
                self.roll(contract, model, self.smooth) - self.roll(held, model, self.smooth) + european(held, model)
            )
        else:
            return self.roll(contract, model, self.smooth)
        # A correction can overshoot the bound that the tree itself respects.
        floor = 0 if isinstance(contract, Vanilla) else -jnp.inf
        return larger(jnp.where(contract.american, contract.exercise_value(model.spot), floor), value)

    @property
    def drifts(self) -> bool:
        return SCHEMES[self.scheme].drifts

    def tree(self, contract: SpotContract, model: Flat) -> Tree:
        dt, scheme = contract.expiry / self.steps, SCHEMES[self.scheme]
        spot = model.spot if model.dividends is None else model.spot * model.dividends.retained(contract.expiry)
        moneyness = jnp.log(spot / contract.strike) if isinstance(contract, Vanilla) else jnp.zeros_like(dt)
        step = Step((model.rate - model.dividend_yield) * dt, model.vol * jnp.sqrt(dt), moneyness, self.steps)
        probability, up, down = scheme.branches(step)
        return Tree(discounted((1 - probability, probability), jnp.exp(-model.rate * dt)), down, up - down)

    def orders(self, contract: SpotContract) -> Sequence[Numeric]:
        european_order = 1 if self.smooth else SCHEMES[self.scheme].european_order
        leading = jnp.where(contract.american, jnp.ones_like(contract.expiry), european_order)
        return [leading + later for later in range(self.richardson, self.richardson + MAX_PASSES)]

    def differentiable(self, contract: SpotContract, model: Flat) -> Solver:
        if self.richardson:  # a more accurate price deserves finer derivatives
            return WithDerivativesOf(self, smooth_counterpart(self.steps * 7 // 8, model))
        return super().differentiable(contract, model)

    def coarser(self) -> "Binomial":
        half = self.steps // 2
        # Unsmoothed, odd and even counts lie on different curves (Klassen 2001, footnote 6).
        keep_parity = not (self.smooth or self.average) and half > 1
        return self._with(steps=half + (keep_parity and (half - self.steps) % 2), richardson=False)

    def check(self, contract: SpotContract, model: Flat) -> None:
        super().check(contract, model)
        if not isinstance(contract, Vanilla) and (self.control_variate or SCHEMES[self.scheme].needs_strike):
            needs = "control_variate" if self.control_variate else f"scheme {self.scheme!r}"
            raise ValueError(f"{needs} needs a strike, which a Custom payoff lacks; use Binomial(steps) or Auto()")

    def _with(self, **changes: int) -> "Binomial":
        """A plain `Binomial` with these settings changed."""
        settings: dict = dataclasses.asdict(self) | changes
        return Binomial(**settings)


class BBS(Binomial):
    """Broadie and Detemple (1996) B.4: their Figure 9 tree, with Black-Scholes values one step before expiry."""

    scheme: str = "hull_white"
    smooth: bool = dataclasses.field(default=True, init=False, repr=False)


class BBSR(BBS):
    """Broadie and Detemple (1996) B.5: `BBS`, extrapolated from `steps` and half as many."""

    richardson: int = True


class Trinomial(TreeSolver[SpotContract]):
    """The tree of Kamrad and Ritchken (1991), as in Broadie and Detemple (1996) Figure 13.

    Nodes lie `stretch` * vol * sqrt(dt) apart.
    """

    stretch: float = math.sqrt(1.5)

    branch_count = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1.2 <= self.stretch <= 3:
            raise ValueError(f"Trinomial: stretch must be from 1.2 to 3, got {self.stretch!r}")

    def tree(self, contract: SpotContract, model: Flat) -> Tree:
        dt = contract.expiry / self.steps
        spacing = self.stretch * model.vol * jnp.sqrt(dt)
        outer = 1 / (2 * self.stretch**2)
        tilt = (model.rate - model.dividend_yield - model.vol**2 / 2) * dt / (2 * spacing)
        weights = discounted((outer - tilt, 1 - 2 * outer, outer + tilt), jnp.exp(-model.rate * dt))
        return Tree(weights, -spacing, spacing)
