import jaxlat as jl
from jaxlat import solvers
from tests.support import tables
from tests.support.cases import Case

rows = tables.load("rogers_stapleton1998_barriers").query("steps == 25 and table in ['3', '4', '5', '6b']")
terms = ("kind", "strike", "expiry", "lower", "upper", "lower_growth", "upper_growth")
calls, market = jl.Barrier(**{name: rows[name] for name in terms}), tables.market(rows)

CASES = [
    Case("barrier_formula", calls.replace(upper=None, rebate=1.0), market, solvers.Analytic()),
    Case("rogers_stapleton", calls, market, solvers.RogersStapleton(25), rows.converged),
]
