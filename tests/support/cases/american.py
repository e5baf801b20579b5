import jaxlat as jl
from jaxlat import solvers
from tests.support import tables
from tests.support.cases import Case

rows = tables.load("broadie_detemple1996_tables1_2")
calls, market = tables.vanilla(rows), tables.market(rows)
capped = jl.Capped(kind="call", strike=rows.strike, expiry=rows.expiry, cap=130)

CASES = [
    Case("capped", capped, market, solvers.Auto()),
    Case("lba", calls, market, solvers.LBA()),
    Case("luba", calls, market, solvers.LUBA()),
    Case("barone_adesi_whaley", calls, market, solvers.BaroneAdesiWhaley(), rows.converged),
    Case("geske_johnson", calls, market, solvers.GeskeJohnson(3)),
    Case("bunch_johnson", calls, market, solvers.BunchJohnson()),
    Case("method_of_lines", calls, market, solvers.MethodOfLines()),
    Case("kim_integral", calls, market, solvers.KimIntegral(4)),
    Case("accelerated_binomial", calls, market, solvers.AcceleratedBinomial(12)),
    Case("diagonal_binomial", calls, market, solvers.DiagonalBinomial(12)),
]
