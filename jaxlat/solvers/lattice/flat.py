"""A trinomial lattice whose price is smooth in every input, for flat parameters.

It stands beside the engine because, with no events, its error is regular enough to extrapolate: it needs half the
steps for the same accuracy. It also shares the published trees' rollback, which makes it their cheap source of Greeks.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Custom, SpotContract, Vanilla
from jaxlat.features import Term
from jaxlat.models import Flat
from jaxlat.numerics import Numeric, Pair, epsilon, larger, richardson
from jaxlat.solvers.base import Routes, Solver, Violations, WithDerivativesOf, rounding_error, unsupported
from jaxlat.solvers.lattice.band import HOLD, Band, Rule, Tree, roll_back
from jaxlat.solvers.lattice.pasting import CURVATURE_STEPS, expansion, paste, value_at
from jaxlat.solvers.lattice.payoffs import payoff_of
from jaxlat.solvers.limits import after_the_limit
from jaxlat.solvers.symmetry import as_put, last_relevant_time

_OUTER = 1 / 6
"""With this probability on each outer branch, a step has the normal distribution's first five moments."""
_AMERICAN_ORDER = 1.3
"""The boundary's square-root start keeps it below the pasting rule's 1.5. `tools/refit_constants.py` measures it."""
_MAX_CUSTOM_DEVIATION = 8.0


class SmoothLattice(Solver[SpotContract, Flat]):
    """Nodes drift with the forward, so the probabilities are constant and always valid.

    The last step is integrated exactly, early exercise goes through `paste`, and the spot enters only through
    an interpolant over the nodes at time 0. With `extrapolated`, a Richardson pass over half the steps follows.
    """

    steps: int
    extrapolated: bool = True
    stages: int = 6
    """See `Band`."""

    handles = ({Vanilla, Custom, Term.AMERICAN},)
    scales_with_time = True

    def price(self, contract: SpotContract, model: Flat) -> Array:
        root, vanilla = lax.stop_gradient(model.spot), isinstance(contract, Vanilla)
        if isinstance(contract, Vanilla):
            relevant = last_relevant_time(as_put(contract, model))
            contract = contract.with_fields(expiry=jnp.where(contract.american, relevant, contract.expiry))
            root = root * _following_the_strike(contract, model)
        coefficients, held = self._expansion(contract, model, root)
        if self.extrapolated:
            coarser = dataclasses.replace(self, steps=self.steps // 2)
            rough, also_held = coarser._expansion(contract, model, root)
            order = jnp.where(contract.american, _AMERICAN_ORDER, jnp.full_like(root, 2))
            better = richardson([rough, coefficients], [coarser.steps, self.steps], [order])
            # Right at the boundary the two may disagree on exercise, and then have no common expansion.
            coefficients = jnp.where(also_held, better, coefficients)
        value = value_at(coefficients, (model.spot - root) / root, convex=vanilla)
        payoff = contract.exercise_value(model.spot)
        exercised = contract.american & (~held | (value < payoff))
        return jnp.where(exercised, payoff, larger(value, 0) if vanilla else value)

    def error(self, contract: SpotContract, model: Flat, price: Array) -> Array:
        rough, rougher = (SmoothLattice(max(1, self.steps // k), False).price(contract, model) for k in (1, 2))
        if self.extrapolated:
            coarser = SmoothLattice(max(2, self.steps // 2)).price(contract, model)
            estimate = abs(price - rough) / 2 + abs(price - coarser)
        else:
            estimate = abs(rough - rougher)
        margin = 1 if contract.has_linear_gain else 2  # exercise on a payoff of unknown shape converges less evenly
        return margin * estimate + math.sqrt(self.steps) * rounding_error(price, contract)

    def routes(self, contract: SpotContract, model: Flat) -> Routes:
        return after_the_limit(self, contract, model)

    def for_curvature(self, contract: SpotContract) -> Solver:
        if contract.european is True or self.steps >= CURVATURE_STEPS:
            return self
        return WithDerivativesOf(self, SmoothLattice(CURVATURE_STEPS, extrapolated=False))

    def working_size(self, contract: SpotContract, model: Flat) -> int:
        return self._band(contract).width(3, self.steps)

    def resolution(self) -> float:
        return 0.5 / math.sqrt(self.steps)

    def violations(self, contract: SpotContract, model: Flat) -> Violations:
        if not isinstance(contract, Vanilla):
            too_wide = model.vol**2 * contract.expiry > _MAX_CUSTOM_DEVIATION**2
            requirement = f"times sqrt(expiry) must be at most {_MAX_CUSTOM_DEVIATION:g} for a Custom payoff"
            yield unsupported("vol", model.vol, too_wide, requirement)

    def _band(self, contract: SpotContract) -> Band:
        # A user's payoff may grow with the spot, which gives the far tail weight.
        reach = 14 if not isinstance(contract, Vanilla) else 4.8 if self.steps <= 128 else 6
        return Band(reach, margin=5, symmetric=True, stages=self.stages)

    def _expansion(self, contract: SpotContract, model: Flat, root: Array) -> Pair:
        """The value's Taylor coefficients in spot / root - 1, and whether the option is held at the root."""
        payoff = payoff_of(contract, model, root)
        dt = contract.expiry / self.steps
        spacing = model.vol * jnp.sqrt(dt / (2 * _OUTER))
        # Put-call symmetry: a call's lattice is that of a put with the rate and the yield exchanged.
        rate = jnp.where(payoff.reflects, model.dividend_yield, model.rate)
        carry = jnp.where(payoff.reflects, -dt, dt) * (model.rate - model.dividend_yield)
        drift = carry - jnp.log1p(4 * _OUTER * jnp.sinh(spacing / 2) ** 2)  # makes the forward exact
        outer, inner = (jnp.exp(-rate * dt) * p for p in (_OUTER, 1 - 2 * _OUTER))
        # Only a vanilla's exercise region is known to lie below.
        away = drift / spacing if isinstance(contract, Vanilla) else 0.0

        def terms(levels: Array, step: Numeric) -> Pair:
            return payoff.exercise(levels), payoff.waiting_cost(levels, dt)

        # After one exact step the nodes still alias exp(-2 pi**2 / 3) of a jump, and after two its square.
        exact = 2 if contract.european is True and not contract.has_linear_gain and self.steps > 2 else 1

        def start(levels: Array) -> Array:
            return rule.settle(payoff.european(levels, spacing, exact * dt), *rule.terms(levels, self.steps - exact))

        rule = HOLD if contract.european is True else Rule(functools.partial(paste, outer=_OUTER, drift=away), terms)
        band = self._band(contract)
        values = roll_back(Tree((outer, inner, outer), drift - spacing, spacing), self.steps - exact, band, start, rule)

        logs = spacing * jnp.arange(-band.margin, band.margin + 1, dtype=root.dtype)
        # The rollback's levels differ from these by rounding, which must not pass for a premium.
        blur = 32 * epsilon(root)
        held = values > jnp.maximum(*(payoff.exercise(jnp.exp(logs + side)) for side in (-blur, blur)))
        # Back to money and the spot itself, in which a payoff's straight stretches stay straight.
        offsets = jnp.expm1(jnp.where(payoff.reflects, -logs, logs))
        money = payoff.unit * values * jnp.where(payoff.reflects, 1 + offsets, 1)
        held |= values == 0
        return expansion(offsets, money, held), held[band.margin]


def _following_the_strike(contract: Vanilla, model: Flat) -> Array:
    """A factor of 1 on the root, whose derivatives keep the strike in its place among the last nodes.

    Nodes that slid past the strike, and past the exercise boundary that starts there, would put what is left of the
    saw-tooth into second derivatives. This way the slide goes through the interpolant, which is smooth.
    """
    strike = jnp.log(contract.strike) - (model.rate - model.dividend_yield) * contract.expiry
    deviation = model.vol * jnp.sqrt(contract.expiry)
    place = lax.stop_gradient(jnp.clip((jnp.log(model.spot) - strike) / deviation, -4, 4))
    log_root = strike + place * deviation
    return jnp.exp(log_root - lax.stop_gradient(log_root))
