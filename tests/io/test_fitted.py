"""Books on stored markets."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxlat as jl
from jaxlat.io import InputError, read_book, write_market

SURFACE = {"times": [0.5, 1], "levels": [90, 110], "vols": [[0.3, 0.2], [0.25, 0.21]]}
MODEL = jl.LocalVol(
    spot=101,
    rate=jl.Curve(times=[0.5, 1], values=[0.04, 0.03]),
    dividends=jl.Dividends(times=[0.3], cash=[1]),
    **SURFACE,
)
BOOK = "symbol,kind,strike,expiry\nXYZ,put,100,2027-01-05\n"


@pytest.fixture
def market(tmp_path):
    write_market(MODEL, path := tmp_path / "market.json", date="2026-01-05", symbol="XYZ")
    return path


def groups(text, **options):
    return [(contract, model) for _, contract, model in read_book(io.StringIO(text), **options).groups()]


def assert_same(found, expected):
    jax.tree.map(np.testing.assert_allclose, found, expected)


def test_the_market_gives_the_date_and_all_of_the_model(market, caplog):
    for text in (BOOK, "kind,strike,expiry,vol,spot\nput,100,1,0.9,50\n"):
        ((put, model),) = groups(text, market=market)
        assert put.expiry == 1
        assert_same(model, MODEL)
    assert [each.message for each in caplog.records] == [
        f"--market takes the place of column '{x}'" for x in ("spot", "vol")
    ]


def test_flags_replace_its_spot_and_rates(market):
    assert_same(groups(BOOK, market=market, spot=95, rate="1%")[0][1], MODEL.replace(spot=95, rate=0.01))


def test_a_later_date_moves_it_on_and_an_earlier_one_is_refused(market):
    ((put, model),) = groups(BOOK, market=market, date="2026-03-19")
    np.testing.assert_allclose([*put.expiry, *model.dividends.times, *model.times], [0.8, 0.1, 0.3, 0.8])
    with pytest.raises(InputError, match="after the valuation date"):
        groups(BOOK, market=market, date="2026-01-02")


def test_other_underlyings_need_their_own_markets_or_columns(market, tmp_path):
    text = "symbol,kind,strike,expiry,spot,vol\nXYZ,put,100,1,,\nABC,put,50,1,49,0.3\nQQQ,put,9,1,,\n"
    (_, first), (_, second) = groups(text, market=market, rate=0)
    assert (type(first), first.spot, type(second), second.spot) == (jl.LocalVol, 101, jl.BlackScholes, 49)
    write_market(jl.BlackScholes(spot=10, vol=0.5), other := tmp_path / "other.json", symbol="qqq")
    assert groups(text, market=[market, other], rate=0)[2][1].vol == 0.5
    with pytest.raises(InputError, match="each name a different underlying"):
        groups(text, market=[market, market])


def test_a_surface_takes_the_spot_and_rates_from_flags(tmp_path):
    table = {"time": [0.5, 0.5, 1, 1], "level": [90, 110] * 2, "vol": np.ravel(SURFACE["vols"])}
    pd.DataFrame(table).to_csv(path := tmp_path / "surface.csv", index=False)
    ((_, model),) = groups(BOOK, market=path, spot=99, rate="4%", date="2026-01-05")
    assert_same(model, jl.LocalVol(spot=99, rate=0.04, **SURFACE))
    with pytest.raises(InputError, match=r"(?s)(?=.*--spot)(?=.*--date)"):
        groups(BOOK, market=path)


def test_a_market_or_a_surface_may_be_a_stream_that_can_be_read_only_once(market):
    assert_same(groups(BOOK, market=io.BytesIO(market.read_bytes()))[0][1], MODEL)
    table = pd.DataFrame({"time": [1, 1], "level": [90, 110], "vol": [0.3, 0.2]})
    for source in (table, io.StringIO(table.to_csv(index=False))):
        ((_, model),) = groups(BOOK, market=source, spot=100, date="2026-01-05")
        assert_same(model.vols, np.array([[0.3, 0.2]]))


@pytest.mark.parametrize("others", ["", "B,0.6,2\n"])
def test_a_row_without_a_symbol_gets_no_other_underlyings_dividends(others):
    book = "symbol,kind,strike,expiry\nA,put,100,1\n,put,100,1\n"
    dividends = io.StringIO("symbol,time,cash\nA,0.5,1\n" + others)
    (_, named), (_, unnamed) = groups(book, market=jl.BlackScholes(spot=100, vol=0.2), dividends=dividends)
    assert named.dividends.cash.tolist() == [1] and unnamed.dividends is None
