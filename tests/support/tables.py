"""The published tables in tests/reference."""

import pandas as pd

import jaxlat as jl
from tests.support import ROOT


def load(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def vanilla(rows):
    return jl.Vanilla(kind=rows.kind, strike=rows.strike, expiry=rows.expiry, exercise=rows.exercise)


def market(rows):
    return jl.BlackScholes(spot=rows.spot, vol=rows.vol, rate=rows.rate, dividend_yield=rows.dividend_yield)
