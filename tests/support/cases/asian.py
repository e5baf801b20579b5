import jaxlat as jl
from jaxlat import solvers
from tests.support.asian import asians, klassen
from tests.support.cases import Case

continuous = klassen("european", floating=False, discrete=False).query("strike > 0")
weekly = klassen("european", floating=False, discrete=True)
floating = klassen("american", floating=True, discrete=True).query("fixings < 50")
market = jl.BlackScholes(spot=100.0, vol=[0.2, 0.4], rate=0.05)
paying = market.replace(
    vol=jl.Curve(times=[0.5, 1.0], values=[0.2, 0.3]), dividends=jl.Dividends(times=[0.4], proportional=[0.02])
)
call = jl.Asian(kind="call", strike=100.0, expiry=1.0)
lookback = jl.Lookback(kind="call", strike=100.0, expiry=1.0)

CASES = [
    Case("asian_european", *asians(continuous), solvers.Auto(), continuous.truth),
    Case("asian_floating_american", *asians(floating), solvers.Auto("fast"), floating.truth),
    Case("asian_bermudan", call.replace(exercise=jl.Bermudan(times=[0.5])), paying, solvers.Auto("fast")),
    Case("asian_geometric", call.replace(average="geometric"), paying, solvers.Analytic()),
    Case("asian_zero_strike", call.replace(strike=0.0), market, solvers.Analytic()),
    Case("asian_tree", *asians(weekly), solvers.AverageTree(52, "R0", spacing=0.02), weekly.truth),
    Case("asian_turnbull_wakeman", call, market, solvers.TurnbullWakeman()),
    Case("asian_curran", *asians(weekly), solvers.Curran()),
    Case("lookback_european", lookback, market, solvers.Analytic()),
    Case("lookback_american", lookback.replace(exercise="american"), market, solvers.Auto("fast")),
]
