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


def unit_pricer(engine: Engine) -> Callable[..., float]:
    """`price(is_call, spot, rate, yield, vol)` for a strike of 1 and one year, by one engine updated in place."""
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

    def price(is_call: bool, *values: float) -> float:
        for quote, value in zip(quotes, values, strict=True):
            quote.setValue(value)
        return instruments[is_call].NPV()

    return price


def rescaled(options: jl.Vanilla, market: jl.BlackScholes, count: int | None = None) -> list[tuple]:
    """The strike and the arguments of `unit_pricer`, for each of the first `count` options.

    Rescaling leaves an option's value unchanged, and spares it the rounding of its expiry to a date.
    """
    life = options.expiry
    columns = (
        market.spot / options.strike,
        market.rate * life,
        market.dividend_yield * life,
        market.vol * np.sqrt(life),
    )
    arrays = np.broadcast_arrays(options.strike, options.is_call, *columns)
    return list(zip(*(x.ravel()[:count].tolist() for x in arrays), strict=True))


def pricer(
    engine: Engine, options: jl.Vanilla, market: jl.BlackScholes, count: int | None = None
) -> Callable[[], np.ndarray]:
    """A function that prices the first `count` options."""
    price, rows = unit_pricer(engine), rescaled(options, market, count)
    return lambda: np.array([strike * price(*terms) for strike, *terms in rows])
