import jaxlat as jl
from jaxlat import solvers
from tests.support import tables
from tests.support.cases import Case, priced_by

rows = tables.load("broadie_detemple1996_tables1_2")
calls, market = tables.vanilla(rows), tables.market(rows)
capped = jl.Capped(kind="call", strike=rows.strike, expiry=rows.expiry, cap=130)

knock_out = jl.Barrier(kind="call", strike=rows.strike, expiry=rows.expiry, upper=130, rebate=30)

CASES = [
    Case("capped", capped, market, solvers.Auto(), priced_by(solvers.Lattice(2048), knock_out, market), 1e-5),
    Case("lba", calls, market, solvers.LBA(), rows.converged),
    Case("luba", calls, market, solvers.LUBA(), rows.converged),
    Case("barone_adesi_whaley", calls, market, solvers.BaroneAdesiWhaley(), rows.converged),
    Case("geske_johnson", calls, market, solvers.GeskeJohnson(3), rows.converged),
    Case("bunch_johnson", calls, market, solvers.BunchJohnson(), rows.converged),
    Case("method_of_lines", calls, market, solvers.MethodOfLines(), rows.converged),
    Case("kim_integral", calls, market, solvers.KimIntegral(4), rows.converged),
    Case("accelerated_binomial", calls, market, solvers.AcceleratedBinomial(12), rows.converged),
    Case("diagonal_binomial", calls, market, solvers.DiagonalBinomial(12), rows.converged),
]
