import numpy as np
from scipy import integrate, stats

import jaxlat as jl
from jaxlat import solvers
from tests.support.asian import asians, klassen
from tests.support.cases import Case, priced_by

continuous = klassen("european", floating=False, discrete=False).query("strike > 0")
weekly = klassen("european", floating=False, discrete=True)
floating = klassen("american", floating=True, discrete=True).query("fixings < 50")
market = jl.BlackScholes(spot=100.0, vol=[0.2, 0.4], rate=0.05)
paying = market.replace(
    vol=jl.Curve(times=[0.5, 1.0], values=[0.2, 0.3]), dividends=jl.Dividends(times=[0.4], proportional=[0.02])
)
call = jl.Asian(kind="call", strike=100.0, expiry=1.0)
lookback = jl.Lookback(kind="call", strike=100.0, expiry=1.0)
bermudan = call.replace(exercise=jl.Bermudan(times=[0.5]))


def geometric():
    """The log of the average is normal. A shock at time t counts with the weight 1 - t."""
    mean = np.log(100) + 0.05 / 2 - (0.2**2 * 3 / 8 + 0.3**2 / 8) / 2 + 0.6 * np.log(0.98)
    deviation = np.sqrt(0.2**2 * 7 / 24 + 0.3**2 / 24)
    return np.exp(-0.05) * stats.lognorm(deviation, scale=np.exp(mean)).expect(lambda x: x - 100, lb=100)


def lookbacks():
    """The integral, over the levels above the strike, of the chance that each is reached."""

    def reached(log, vol):
        drift = 0.05 - vol**2 / 2
        below, mirrored = (stats.norm.cdf((sign * drift - log) / vol) for sign in (1, -1))
        return 100 * np.exp(log) * (below + np.exp(2 * drift * log / vol**2) * mirrored)

    return [np.exp(-0.05) * integrate.quad(reached, 0, 6, args=(vol,))[0] for vol in market.vol]


CASES = [
    Case("asian_european", *asians(continuous), solvers.Auto(), continuous.truth),
    Case("asian_floating_american", *asians(floating), solvers.Auto("fast"), floating.truth),
    Case("asian_bermudan", bermudan, paying, solvers.Auto("fast"), priced_by(solvers.Auto(), bermudan, paying), 2e-4),
    Case("asian_geometric", call.replace(average="geometric"), paying, solvers.Analytic(), geometric),
    Case("asian_zero_strike", call.replace(strike=0.0), market, solvers.Analytic(), 100 * -np.expm1(-0.05) / 0.05),
    Case("asian_tree", *asians(weekly), solvers.AverageTree(52, "R0", spacing=0.02), weekly.truth),
    Case("asian_turnbull_wakeman", call, market, solvers.TurnbullWakeman(), priced_by(solvers.Auto(), call, market)),
    Case("asian_curran", *asians(weekly), solvers.Curran(), weekly.truth),
    Case("lookback_european", lookback, market, solvers.Analytic(), lookbacks),
    Case(
        "lookback_american",
        lookback.replace(exercise="american"),
        market,
        solvers.Auto("fast"),
        priced_by(solvers.Auto(), lookback.replace(exercise="american"), market),
        2e-4,
    ),
]
