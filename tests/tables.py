"""The published tables in tests/reference."""

from pathlib import Path

import pandas as pd

import jaxlat as jl


def load(name):
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


def vanilla(rows):
    return jl.Vanilla(kind=rows.kind, strike=rows.strike, expiry=rows.expiry, exercise=rows.exercise)


def market(rows):
    return jl.BlackScholes(spot=rows.spot, vol=rows.vol, rate=rows.rate, dividend_yield=rows.dividend_yield)
