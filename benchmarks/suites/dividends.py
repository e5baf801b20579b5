import numpy as np

import jaxlat as jl

KNOTS = np.array([0.25, 0.5, 1.0, 2.0, 3.0])


def sample(count: int, seed: int = 0) -> tuple[jl.Vanilla, jl.BlackScholes]:
    """American calls and puts of up to three years, with quarterly cash dividends and curves of rate and vol."""
    draws = np.random.default_rng(seed).random((count, 9)).T[..., None]  # row by row, so a smaller sample is a prefix
    kind, strike, expiry, vol, vol_slope, rate, rate_slope, first, cash = draws
    # Dates fall on whole days of a 360-day year, which QuantLib can express exactly.
    days, first_day = np.ceil(30 + 1050 * expiry[:, 0]), np.ceil(90 * first)
    slope = np.linspace(-1, 1, len(KNOTS))
    options = jl.Vanilla(
        kind=np.where(kind[:, 0] < 0.5, "call", "put"),
        strike=80 + 40 * strike[:, 0],
        expiry=days / 360,
        exercise="american",
    )
    market = jl.BlackScholes(
        spot=100.0,
        vol=jl.Curve(times=KNOTS, values=(0.15 + 0.35 * vol) * (1 + 0.4 * (vol_slope - 0.5) * slope)),
        rate=jl.Curve(times=KNOTS, values=0.01 + 0.07 * rate + 0.02 * (rate_slope - 0.5) * slope),
        dividends=jl.Dividends(times=(first_day + 90 * np.arange(12)) / 360, cash=0.1 + 1.4 * cash),
    )
    return options, market
