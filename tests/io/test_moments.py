"""With a calendar, times of day count."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxlat.io import InputError, read_book, read_chain

TERMS = {"kind": "call", "strike": 100, "spot": 100, "vol": 0.2, "rate": 0}
HOURS_A_YEAR = 24 * 365


def hours(expiries, **options):
    ((_, contract, _),) = read_book(pd.DataFrame({"expiry": expiries}), **TERMS, **options).groups()
    return contract.expiry * HOURS_A_YEAR


@pytest.mark.parametrize(
    "now",
    [
        *("2026-01-05 10:30", "2026-01-05T15:30:00Z", "2026-01-05T16:30:00+01:00", "Jan 5, 2026 at 9:30 AM CST"),
        *(1767627000, 1767627000000, 46027.4375, pd.Timestamp("2026-01-05 10:30", tz="America/New_York")),
    ],
)
def test_every_spelling_of_a_moment(now):
    np.testing.assert_allclose(hours(["2026-01-05", "2026-01-05 1:00 PM"], date=now, calendar="XNYS"), [5.5, 2.5])


def test_half_days_holidays_and_summer_time():
    expiries = ["2026-11-27", "2026-11-26", "2026-11-02"]  # the day after Thanksgiving, the day itself, and a Monday
    np.testing.assert_allclose(hours(expiries, date="2026-10-30", calendar="XNYS"), [670, 625, 73])


def test_without_a_calendar_days_are_whole_and_a_note_names_the_flag(caplog):
    with caplog.at_level("INFO"):
        np.testing.assert_allclose(hours(["2026-01-05 16:00", "2026-01-06"], date="2026-01-05 10:30"), [0, 24])
    assert "--calendar" in caplog.text


def test_a_stock_is_already_ex_on_the_morning_of_its_ex_date():
    options = {"date": "2026-01-05 10:30", "calendar": "XNYS", "dividends": "2026-01-05=1,2026-01-06=2"}
    ((*_, model),) = read_book(pd.DataFrame({"expiry": [1]}), **TERMS, **options).groups()
    np.testing.assert_allclose([model.dividends.times * HOURS_A_YEAR, model.dividends.cash], [[13.5], [2]])


def test_a_chain_uses_its_timestamps():
    exports = Path(__file__).parent / "exports"
    for name, calendar, expected in (("optionsdx.csv", "XNYS", 193 * 24 + 4.5), ("deribit.csv", "24/7", 32 * 24 - 8)):
        quotes = read_chain(exports / name, rate=0, calendar=calendar).quotes
        np.testing.assert_allclose(quotes["expiry"] * HOURS_A_YEAR, expected)
        assert f"{quotes['date'].iloc[0]:%F}" == "2026-01-05"


@pytest.mark.parametrize(
    ("date", "calendar", "message"),
    [("2026-01-05", "Nowhere", "--calendar: .*exchange's code"), ("2026-01-05 10:30 XYZ", "XNYS", "--date: ")],
)
def test_refusals(date, calendar, message):
    with pytest.raises(InputError, match=message):
        hours(["2026-01-06"], date=date, calendar=calendar)
