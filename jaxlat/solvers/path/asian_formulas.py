"""European Asian options whose average is lognormal, or whose exercise is certain."""

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Asian
from jaxlat.features import Term
from jaxlat.models import BlackScholes
from jaxlat.numerics import log_ratio
from jaxlat.solvers.analytic import black_with_limits
from jaxlat.solvers.base import Violations, unsupported
from jaxlat.solvers.path.averaging import MARKETS, accrued, timeline
from jaxlat.solvers.path.state import PathSolver, fixed_strike


class GeometricAsianFormula(PathSolver[Asian, BlackScholes]):
    """Kemna and Vorst (1990), for any schedule. A floating strike exchanges one lognormal for another."""

    handles = ({Asian, Term.GEOMETRIC, Term.FLOATING_STRIKE, *MARKETS},)

    def price(self, contract: Asian, model: BlackScholes) -> Array:
        line = timeline(contract, model)
        # A move of the log spot reaches the log average in proportion to the weight that is still to come.
        to_come = line.weight_after + line.spread / 2

        def variance(exposure: Array) -> Array:
            return jnp.sum(line.variance * (exposure**2 + line.spread**2 / 12))

        spot, past = model.spot, accrued(contract, model)
        drift = jnp.sum(to_come * (line.growth - line.variance / 2)) + variance(to_come) / 2
        drift += line.past * log_ratio(past, spot, (spot > 0) & (line.past > 0))
        average = jnp.where(line.past == 1, past, spot * jnp.exp(drift))
        if contract.strike is None:
            value = black_with_limits(contract.sign, spot * line.forwards()[-1], average, variance(1 - to_come))
        else:
            value = black_with_limits(contract.sign, average, contract.strike, variance(to_come))
        return line.discount * value


class ZeroStrikeAsianFormula(PathSolver[Asian, BlackScholes]):
    """Klassen (2001) eq. 16, for any schedule: with no strike, a call is worth the discounted mean average."""

    handles = ({Asian, Term.ARITHMETIC, *MARKETS},)

    def price(self, contract: Asian, model: BlackScholes) -> Array:
        line = timeline(contract, model)
        mean = line.past * accrued(contract, model) + model.spot * line.exposure()
        return jnp.where(contract.is_call, line.discount * (mean - fixed_strike(contract)), 0)

    def violations(self, contract: Asian, model: BlackScholes) -> Violations:
        requirement = "must be 0 for an arithmetic average to have a closed form; use Auto(), Curran() or AverageTree"
        strike = fixed_strike(contract)
        yield unsupported("strike", strike, strike > 0, requirement)
