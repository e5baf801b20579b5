"""A small chain of known vols, and the layouts in which vendors export chains."""

import datetime
import functools
import itertools
import math

import pandas as pd
import QuantLib as ql

TODAY = datetime.date(2026, 1, 5)
SPOT, RATE, VOL, HALF_SPREAD = 100.0, 0.04, 0.25, 0.02


@functools.cache
def quotes() -> pd.DataFrame:
    """European options at one vol, from QuantLib."""
    rows = []
    for days, strike, kind in itertools.product((32, 74, 165), range(90, 111, 5), ("call", "put")):
        years, expiry = days / 365, TODAY + datetime.timedelta(days)
        discount = math.exp(-RATE * years)
        mid = ql.blackFormula(1 if kind == "call" else -1, strike, SPOT / discount, VOL * math.sqrt(years), discount)
        symbol = f"XYZ{expiry:%y%m%d}{kind[0].upper()}{1000 * strike:08}"
        rows.append((symbol, kind, strike, expiry, years, mid - HALF_SPREAD, mid + HALF_SPREAD))
    return pd.DataFrame(rows, columns=["symbol", "kind", "strike", "date", "expiry", "bid", "ask"])


def ivolatility(symbol: str = "XYZ", today: str = "1/5/2026") -> str:
    lines = ["symbol,date,stock_price_close,option_symbol,option_expiration,strike,call/put,style,ask,bid,iv,delta"]
    for q in quotes().itertuples():
        terms = f"{q.date.month}/{q.date.day}/{q.date.year},{q.strike},{q.kind[0].upper()},E"
        lines.append(f"{symbol},{today},{SPOT},{q.symbol},{terms},{q.ask},{q.bid},0.9,0.5")
    return "\n".join(lines) + "\n"


def cboe(spot: float = SPOT) -> str:
    lines = [
        "",
        f"Example Corp,Last: {spot},Change:  0.5",
        '"Date: January 5, 2026 at 7:23 PM EST",Bid: 99.1,Ask: 99.2,Size: 2*4,"Volume: 1,234,567"',
        "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV",
    ]
    for call, put in zip(quotes()[::2].itertuples(), quotes()[1::2].itertuples(), strict=True):
        first, second = (f"{q.symbol},1,{q.bid},{q.ask},0" for q in (call, put))
        lines.append(f"{call.date:%a %b %d %Y},{first},{call.strike:.2f},{second}")
    return "\n".join(lines) + "\n"


def yfinance() -> str:
    lines = ["contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,type,expiration,stockPrice,date,T_days,T_years"]
    for q in quotes().itertuples():
        terms = f"{q.kind},{q.date},{SPOT},{TODAY}"
        lines.append(f"{q.symbol},2025-12-08 14:36:26+00:00,{q.strike}.0,1.0,{q.bid},{q.ask},{terms},4,0.011")
    return "\n".join(lines) + "\n"
