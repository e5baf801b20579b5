"""Chains in vendors' layouts."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxlat.io import InputError, read_chain
from tests.support import chains
from tests.support.chains import RATE, SPOT, TODAY, VOL


def read(content, **options):
    return read_chain(io.StringIO(content) if isinstance(content, str) else content, **{"rate": RATE, **options})


def side_by_side(names, order=("call", "put")):
    quotes = chains.quotes()
    first, second = (quotes[quotes["kind"] == kind].reset_index() for kind in order)
    return pd.concat([first[["bid", "ask", "date", "strike"]], second[["bid", "ask"]]], axis=1).set_axis(names, axis=1)


GIVEN = {"spot": SPOT, "date": TODAY}
LAYOUTS = {
    "ivolatility": (chains.ivolatility(), {}),
    "cboe": (chains.cboe(), {}),
    "yfinance": (chains.yfinance(), {}),
    "cboe through pandas": (pd.read_csv(io.StringIO(chains.cboe()), skiprows=3), GIVEN),
    "yfinance through pandas": (pd.read_csv(io.StringIO(chains.yfinance()), parse_dates=["date", "expiration"]), {}),
    "symbols only": (chains.quotes()[["symbol", "strike", "bid", "ask"]], GIVEN),
    "named sides": (side_by_side(["Call Bid", "callAsk", "Expiry", "Strike", "PUT_BID", "Ask (P)"]), GIVEN),
    "puts first": (
        "Spot,100\nDate: January 5, 2026\nPuts,,,,Calls,\n"
        + side_by_side(["Bid", "Ask", "Expiry", "Strike", "Bid", "Ask"], ("put", "call")).to_csv(index=False),
        {},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_quotes(layout, caplog):
    content, options = LAYOUTS[layout]
    quotes, truth = read(content, **options).quotes, chains.quotes()
    assert list(quotes["kind"]) == list(truth["kind"])
    numbers = ["strike", "expiry", "bid", "ask"]
    np.testing.assert_allclose(quotes[numbers], truth[numbers], rtol=1e-14)
    assert set(quotes["spot"]) == {SPOT} and set(quotes["date"].dt.date) == {TODAY}
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_vols_of_bid_mid_and_ask():
    vols = read(chains.ivolatility()).implied_vols()
    np.testing.assert_allclose(vols["iv_mid"], VOL, atol=1e-8)
    assert (vols["iv_bid"] < VOL - 1e-4).all() and (vols["iv_ask"] > VOL + 1e-4).all()
    assert set(vols["iv"]) == {"0.9"} and set(vols["status"]) == {"OK"}


def test_quotes_without_a_vol_say_why():
    rows = [
        ("call,100,1,0,20", "OK", ""),
        ("call,50,1,40,41", "BELOW_LOWER_BOUND", "below the price at every vol"),
        ("call,50,1,140,141", "ABOVE_UPPER_BOUND", "above the price at every vol"),
        ("call,100,0,1,2", "EXPIRED", "expires on the valuation date"),
        ("call,100,-1,1,2", "EXPIRED", "expired before"),
        ("call,100,1,0,0", "MISSING", "no quote"),
        ("call,100,1,,2", "MISSING", "no quote"),
        ("call,100,1,3,2", "INVALID_INPUT", "bid is above the ask"),
        ("call,100,1,-3,2", "INVALID_INPUT", "negative"),
        ("call,-100,1,1,2", "INVALID_INPUT", "strike must not be negative"),
        ("both,100,1,1,2", "INVALID_INPUT", "not one of call, put"),
    ]
    text = "\n".join(["kind,strike,expiry,bid,ask", *(row for row, *_ in rows)])
    vols = read(text, spot=SPOT, exercise="european").implied_vols()
    assert list(vols["status"]) == [status for _, status, _ in rows]
    assert all(words in reason for reason, (*_, words) in zip(vols["reason"], rows, strict=True))
    assert list(vols["iv_mid"].notna()) == [True] + [False] * (len(rows) - 1)
    assert (vols["status_bid"].iloc[0], vols["status_ask"].iloc[0]) == ("BELOW_LOWER_BOUND", "OK")


def test_a_column_of_prices_stands_in_for_bid_and_ask():
    quotes = chains.quotes()
    frame = quotes[["kind", "strike", "expiry"]].assign(Premium=(quotes["bid"] + quotes["ask"]) / 2)
    vols = read(frame, spot=SPOT, exercise="european").implied_vols()
    np.testing.assert_allclose(vols["iv_mid"], VOL, atol=1e-8)
    assert vols["iv_bid"].isna().all()


def test_parity_contradicts_or_supplies_the_spot(caplog):
    assert set(read(chains.cboe(spot=99.2)).quotes["spot"]) == {99.2}
    assert "parity contradicts the spot of XYZ on 2026-01-05: the quotes imply 100, not 99.2" in caplog.text
    np.testing.assert_allclose(read(chains.cboe(spot=99.2), spot="parity").quotes["spot"], SPOT)
    np.testing.assert_allclose(read(chains.quotes().drop(columns="date")).quotes["spot"], SPOT)
    assert "no spot column" in caplog.text
    with pytest.raises(InputError, match="--spot"):
        read(chains.quotes().drop(columns="date")[::2])


def test_parity_allows_for_dividends_and_a_curve(caplog):
    options = {"rate": None, "rate_curve": {0.05: RATE, 1: RATE}, "dividends": {0.01: 2.0, 0.5: 7.0}}
    np.testing.assert_allclose(read(chains.cboe(), spot="parity", **options).quotes["spot"], SPOT + 2)
    read(chains.cboe(spot=SPOT + 2), **options)
    assert "contradicts" not in caplog.text


def test_symbols_and_dates_select_rows():
    others = (chains.ivolatility(*each).split("\n", 1)[1] for each in [("ABC", "1/6/2026"), ("ABC", "1/7/2026")])
    text = chains.ivolatility() + "".join(others)
    assert list(read(text).underlyings()) == ["XYZ on 2026-01-05", "ABC on 2026-01-06", "ABC on 2026-01-07"]
    chosen = read(text, symbol="abc", date="2026-01-07")
    assert (list(chosen.frame.index), chosen.quotes["expiry"].iloc[0]) == (list(range(62, 92)), 30 / 365)
    assert read(text, symbol="XYZ", date="2026-01-02").quotes["expiry"].iloc[0] == 35 / 365
    for options, message in [({"symbol": "Q"}, "no 'Q' among 'XYZ', 'ABC'"), ({"date": "2026-01-02"}, "several")]:
        with pytest.raises(InputError, match=message):
            read(text, **options)


def test_a_weekend_date_is_pointed_out(caplog):
    read(chains.ivolatility(today="1/4/2026"))
    assert "2026-01-04 is a Sunday" in caplog.text


def test_a_chain_without_rows():
    assert read(chains.yfinance().split("\n")[0]).implied_vols().empty


@pytest.mark.parametrize("field", ["strike", "expiry", "spot", "rate", "dividend_yield"])
def test_an_infinite_term_marks_its_rows_and_stays_out_of_parity(field):
    terms = {"strike": [100.0, 100, 110, 110], "expiry": 1.0, "spot": 100.0, "rate": 0.0, "dividend_yield": 0.0}
    table = pd.DataFrame({"kind": ["call", "put"] * 2, "price": [8, 8, 4, 14], **terms})
    table.loc[2:, field] = np.inf
    quotes = read_chain(table, spot="checked").quotes
    assert quotes["reason"].tolist() == ["", "", *[f"{field} must be finite"] * 2]
    assert quotes["spot"][0] == 100
