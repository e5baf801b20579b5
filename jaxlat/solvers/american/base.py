"""What the formula-based American methods share: their domain, and where to look for a critical spot."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Vanilla
from jaxlat.features import Term
from jaxlat.models import Flat
from jaxlat.numerics import Function, Numeric, epsilon, larger, or_one, pick, root
from jaxlat.solvers.american.iteration import BoundaryIteration
from jaxlat.solvers.analytic import BlackScholesFormula, ScaledCall
from jaxlat.solvers.base import Route, Routes, Solver, Violations, error_against, unsupported
from jaxlat.solvers.limits import after_the_limit
from jaxlat.solvers.symmetry import Terms, as_call

_REFERENCE = BoundaryIteration(nodes=12, points=12, iterations=12, price_points=64)
_MAX_SPREAD = 40.0
"""No search goes further than this, in log spot, above the boundary at expiry."""
GUESS = (2.6, 3.3, 1.5, 0.8, 0.61)
"""The constants of the guess in `search_range`, on which no result depends. `tools/refit_constants.py` refits them."""


class Approximation(Solver[Vanilla, Flat]):
    """A method for American calls and puts that have one exercise boundary, under flat parameters."""

    handles = ({Vanilla, Term.AMERICAN},)
    scales_with_time = True

    def error(self, contract: Vanilla, model: Flat, price: Array) -> Array:
        return error_against(_REFERENCE, contract, model, price)

    def routes(self, contract: Vanilla, model: Flat) -> Routes:
        held = contract.european | never_exercised(contract, model)
        return [Route(held, BlackScholesFormula()), *after_the_limit(self, contract, model)]

    def violations(self, contract: Vanilla, model: Flat) -> Violations:
        requirement = (
            f"and dividend_yield, both negative, give this option two exercise boundaries, but {self} allows for one "
            "(Auto() prices it)"
        )
        yield unsupported("rate", model.rate, has_two_boundaries(contract, model), requirement)


def scaled_call(contract: Vanilla, model: Flat) -> tuple[Terms, ScaledCall]:
    terms = as_call(contract, model)
    return terms, ScaledCall.of(terms)


def never_exercised(contract: Vanilla, model: Flat) -> Array:
    """Where early exercise of the call gains yield * spot - rate * strike at no spot above the strike."""
    call = as_call(contract, model)
    return (call.dividend_yield <= 0) & (call.dividend_yield <= call.rate)


def has_two_boundaries(contract: Vanilla, model: Flat) -> Array:
    call = as_call(contract, model)
    return (call.rate < call.dividend_yield) & (call.dividend_yield < 0)


def final_level(call: ScaledCall) -> Array:
    """The exercise boundary just before expiry: the strike times max(1, rate / yield)."""
    interest, income = or_one(call.interest > call.income, call.interest, call.income)
    return jnp.log(interest) - jnp.log(income)


def search_range(
    call: ScaledCall, reach: Numeric = 8, constants: Sequence[float] = GUESS
) -> tuple[Array, Array, Array]:
    """A guess at the exercise boundary today, and levels below and above it.

    It lies between its value at expiry and the perpetual call's, and within `reach` deviations of the former.
    """
    call = lax.stop_gradient(call)
    low, deviation = final_level(call), call.deviation
    perpetual = larger(jnp.log1p(1 / call.exponents()[0]) - low, epsilon(low) * deviation)
    spread = jnp.minimum(perpetual, jnp.minimum(deviation * (reach + deviation), _MAX_SPREAD))
    # Fitted to L*, in the form of the boundary's expansion near expiry.
    per_carry, per_income, weight, setback, least = constants
    gain = per_carry * larger(call.income - call.interest, 0) / deviation + per_income * call.income
    early = deviation * larger(jnp.sqrt(weight * jnp.log1p(1 / gain)) - setback * low / deviation, least)
    return low + spread / jnp.sqrt(jnp.sqrt(1 + (spread / early) ** 4)), low, low + spread


def critical_level(advantage: Function, call: ScaledCall, reach: Numeric = 8) -> Array:
    """The level in `search_range` at which the `advantage` of holding the call falls through 0."""
    guess, low, high = search_range(call, reach)
    return root(advantage, guess, low, high, jnp.minimum(call.deviation, high - low))


def in_stages(
    solve: Callable[[ScaledCall, list[Array]], Array], call: ScaledCall, counts: range
) -> list[tuple[ScaledCall, list[Array]]]:
    """For each count of equal periods: the call over one period, and the critical levels from expiry backward.

    `solve(period, levels)` gives the level that precedes `levels`. The first count needs one level, and each
    later count one more. The counts share a search at each stage, which keeps the program small.
    """
    shares = 1 / jnp.asarray(counts, call.deviation.dtype)
    levels: list[Array] = []
    found = []
    for stage in range(len(counts)):
        levels.append(jax.vmap(lambda share, later: solve(call.shortened(share), later))(shares[stage:], levels))
        found.append((call.shortened(shares[stage]), pick(levels, 0)))
        levels = pick(levels, slice(1, None))
    return found
