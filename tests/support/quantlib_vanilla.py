"""QuantLib's engines on American calls and puts, driven as fast as QuantLib allows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

import jaxlat as jl

TODAY = ql.Date(4, 1, 2027)

Engine = Callable[[Any], Any]
"""Makes a pricing engine from a Black-Scholes process."""


def binomial(steps: int, scheme: str = "crr") -> Engine:
    return lambda process: ql.BinomialVanillaEngine(process, scheme, steps)


def fixed_point(scheme: str) -> Engine:
    """`scheme` is "fast", "accurate" or "highPrecision"."""
    return lambda process: ql.QdFpAmericanEngine(process, getattr(ql.QdFpAmericanEngine, f"{scheme}Scheme")())


def pricer(
    engine: Engine, options: jl.Vanilla, market: jl.BlackScholes, count: int | None = None
) -> Callable[[], np.ndarray]:
    """A function that prices the first `count` options, with one engine whose quotes are updated in place.

    Each option is rescaled to a strike of 1 and a life of one year, which leaves its value unchanged and
    spares it the rounding of its expiry to a date.
    """
    ql.Settings.instance().evaluationDate = TODAY
    year = ql.Actual365Fixed()
    quotes = [ql.SimpleQuote(1.0) for _ in range(4)]
    spot, rate, income, vol = map(ql.QuoteHandle, quotes)
    process = ql.BlackScholesMertonProcess(
        spot,
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, income, year)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, year)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, year)),
    )
    instruments = {}
    for is_call, kind in ((True, ql.Option.Call), (False, ql.Option.Put)):
        instruments[is_call] = ql.VanillaOption(
            ql.PlainVanillaPayoff(kind, 1.0), ql.AmericanExercise(TODAY, TODAY + 365)
        )
        instruments[is_call].setPricingEngine(engine(process))

    life = options.expiry
    columns = (
        market.spot / options.strike,
        market.rate * life,
        market.dividend_yield * life,
        market.vol * np.sqrt(life),
    )
    rows = list(
        zip(
            *(x.ravel()[:count].tolist() for x in np.broadcast_arrays(options.is_call, options.strike, *columns)),
            strict=True,
        )
    )

    def price_all() -> np.ndarray:
        prices = []
        for is_call, strike, *values in rows:
            for quote, value in zip(quotes, values, strict=True):
                quote.setValue(value)
            prices.append(strike * instruments[is_call].NPV())
        return np.array(prices)

    return price_all
