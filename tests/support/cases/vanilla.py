import jax.numpy as jnp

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

CASES = [
    Case("binomial", calls, market, solvers.Binomial(64), rows.converged),
    Case("leisen_reimer", calls, market, solvers.Binomial(31, "leisen_reimer", control_variate=True)),
    Case("bbsr", calls, market, solvers.BBSR(32)),
    Case("trinomial", calls, market, solvers.Trinomial(32)),
    Case("richardson", calls, market, solvers.Richardson(solvers.Binomial(32, "joshi"))),
    Case("lattice", calls, market, solvers.Lattice(64), rows.converged),
    Case("custom", custom, market, solvers.Auto("fast")),
    Case("black_scholes", calls.replace(exercise="european"), market, solvers.Analytic()),
]
CASES.append(Case("boundary_iteration", calls, market, solvers.BoundaryIteration(), rows.converged))
