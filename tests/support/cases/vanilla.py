import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxlat as jl
from jaxlat import solvers
from tests.support import tables
from tests.support.cases import Case

rows = tables.load("broadie_detemple1996_tables1_2")
calls, market = tables.vanilla(rows), tables.market(rows)
custom = jl.Custom(
    payoff=lambda spot, strike: jnp.maximum(spot - strike, 0),
    params=rows.strike,
    expiry=rows.expiry,
    exercise="american",
)


def black_scholes():
    asset, cash = rows.spot * np.exp(-rows.dividend_yield * rows.expiry), rows.strike * np.exp(-rows.rate * rows.expiry)
    deviation = rows.vol * np.sqrt(rows.expiry)
    d1 = np.log(asset / cash) / deviation + deviation / 2
    return asset * stats.norm.cdf(d1) - cash * stats.norm.cdf(d1 - deviation)


CASES = [
    Case("binomial", calls, market, solvers.Binomial(64), rows.converged),
    Case("leisen_reimer", calls, market, solvers.Binomial(31, "leisen_reimer", control_variate=True), rows.converged),
    Case("bbsr", calls, market, solvers.BBSR(32), rows.converged),
    Case("trinomial", calls, market, solvers.Trinomial(32), rows.converged),
    Case("richardson", calls, market, solvers.Richardson(solvers.Binomial(32, "joshi")), rows.converged),
    Case("lattice", calls, market, solvers.Lattice(64), rows.converged),
    Case("custom", custom, market, solvers.Auto("fast"), rows.converged),
    Case("black_scholes", calls.replace(exercise="european"), market, solvers.Analytic(), black_scholes),
]
CASES.append(Case("boundary_iteration", calls, market, solvers.BoundaryIteration(), rows.converged))
