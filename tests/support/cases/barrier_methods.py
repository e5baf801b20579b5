import jaxlat as jl
from jaxlat import solvers
from tests.support import tables
from tests.support.cases import Case, priced_by

rows = tables.load("rogers_stapleton1998_barriers").query("steps == 25 and table in ['3', '4', '5', '6b']")
terms = ("kind", "strike", "expiry", "lower", "upper", "lower_growth", "upper_growth")
calls, market = jl.Barrier(**{name: rows[name] for name in terms}), tables.market(rows)
single = calls.replace(upper=None, rebate=1.0)

CASES = [
    Case("barrier_formula", single, market, solvers.Analytic(), priced_by(solvers.Lattice(2048), single, market), 1e-5),
    Case("rogers_stapleton", calls, market, solvers.RogersStapleton(25), rows.converged),
]
