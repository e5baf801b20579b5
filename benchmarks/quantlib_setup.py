"""What the benchmarks need to set up any QuantLib engine."""

import numpy as np
import QuantLib as ql

from jaxlat.benchmark.timing import Runner
from tests.support.quantlib_vanilla import TODAY


def flat_process(
    spot: float, vol: float, rate: float, dividend_yield: float, year: ql.DayCounter | None = None
) -> ql.BlackScholesMertonProcess:
    """A market as of `TODAY`, which becomes QuantLib's evaluation date. A year has 365 days by default."""
    ql.Settings.instance().evaluationDate = TODAY
    year = year or ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(x), year)) for x in (dividend_yield, rate))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), year))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(float(spot))), *curves, surface)


def recalculating(instruments: list[ql.Instrument]) -> Runner:
    """The instruments are built beforehand, so only their engine is timed."""
    return Runner(lambda: np.array([each.recalculate() or each.NPV() for each in instruments]), len(instruments))
