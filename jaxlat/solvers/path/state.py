"""The one number that a path-dependent option remembers: the running average or the running extreme."""

from typing import TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Asian, Lookback
from jaxlat.features import DIVIDENDS, EXERCISES, Handled, Term
from jaxlat.models import BlackScholes
from jaxlat.numerics import Numeric, log_ratio, quotient
from jaxlat.solvers.base import Solver, Violations
from jaxlat.solvers.path.averaging import MARKETS, PathOption, Timeline, accrued, step_count
from jaxlat.status import Violation

EVERY_PATH_OPTION: Handled = {
    Asian,
    Lookback,
    Term.ARITHMETIC,
    Term.GEOMETRIC,
    Term.FLOATING_STRIKE,
    *EXERCISES,
    *MARKETS,
}
WITH_ANY_DIVIDENDS: Handled = {*EVERY_PATH_OPTION, *DIVIDENDS}

P = TypeVar("P", bound=PathOption, contravariant=True)
B = TypeVar("B", bound=BlackScholes, contravariant=True)


class PathSolver(Solver[P, B]):
    """A solver of Asian and lookback options. It checks what neither the contract nor the model can alone."""

    def violations(self, contract: P, model: B) -> Violations:
        if isinstance(contract, Lookback) and contract.extreme is not None:
            side = contract.direction * (contract.extreme - model.spot)
            for which, word, direction in (("maximum", "below", 1), ("minimum", "above", -1)):
                requirement = f"is the {which} so far for this kind of option, so it must not be {word} the spot"
                passed = (contract.direction == direction) & (side < 0)
                yield Violation("extreme", contract.extreme, passed, requirement)

    def working_size(self, contract: P, model: B) -> int:
        return 8 + step_count(contract, model)


def opening_extreme(contract: Lookback, spot: Array) -> Array:
    extreme = spot if contract.extreme is None else contract.extreme
    if contract.strike is None:
        return extreme
    # An extreme short of the strike pays what one at the strike does, and so the payoff has no kink.
    return jnp.where(contract.direction * (extreme - contract.strike) > 0, extreme, contract.strike)


def fixed_strike(contract: PathOption) -> Array:
    """The strike, for a solver that handles no floating one."""
    return cast(Array, contract.strike)


def opening(contract: PathOption, model: BlackScholes, line: Timeline) -> Array:
    """The state today."""
    spot = model.spot
    if isinstance(contract, Lookback):
        return opening_extreme(contract, spot)
    seasoned = line.past > 0
    share = share_of(line.today, line.past)
    past = jnp.where(seasoned, accrued(contract, model), spot)
    if contract.average == "arithmetic":
        return past + share * (spot - past)
    positive = seasoned & (spot > 0)
    blend = jnp.exp(share * log_ratio(spot, past, positive))
    return jnp.where(positive | (share == 0), past * blend, spot)


def share_of(weight: Array, earlier: Array) -> Array:
    """The share of the running average that a new weight takes. Until averaging starts, the spot takes all."""
    return quotient(weight, earlier + weight, earlier + weight > 0, 1)


def log_move(contract: PathOption, lead: Array, share: Numeric) -> Array:
    """The change in log(state) as it takes in a spot that leads it by `lead` = log(spot / state)."""
    if isinstance(contract, Lookback):
        return jnp.where(contract.direction * lead > 0, share * lead, 0)
    if contract.average == "geometric":
        return share * lead
    return jnp.log((1 - share) + share * jnp.exp(lead))


def gain(contract: PathOption, spot: Array, state: Array) -> Array:
    """What exercise pays, before the floor at 0."""
    return contract.sign * (spot - state if contract.strike is None else state - contract.strike)
