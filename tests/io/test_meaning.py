"""Numbers that make no sense together stop a reader, with the unit that would make sense of them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from jaxlat.io import InputError, read_book, read_chain
from tests.support import chains
from tests.support.chains import RATE, SPOT, VOL

EXPORTS = Path(__file__).parent / "exports"
TERMS = ["strike", "expiry", "bid", "ask"]


def clean():
    return chains.quotes()[["kind", *TERMS]].assign(spot=SPOT)


def scaled(frame, **factors):
    return frame.assign(**{name: frame[name] * factor for name, factor in factors.items()})


MISREAD = {
    "strike=thousandths": scaled(clean(), strike=1000),
    "strike=cents": scaled(clean(), strike=100).drop(columns="spot"),
    "spot=cents": scaled(clean(), spot=100),
    "quote=cents": scaled(clean(), bid=100, ask=100),
    "strike=thousandths quote=cents": scaled(clean(), strike=1000, bid=100, ask=100),
    "expiry=months": scaled(clean(), expiry=12).assign(iv=100 * VOL),
    "quote=underlying": scaled(clean(), bid=1 / SPOT, ask=1 / SPOT),
}


@pytest.mark.parametrize("cause", MISREAD)
def test_the_flags_that_are_named_give_the_clean_chain(cause):
    with pytest.raises(InputError) as refusal:
        read_chain(MISREAD[cause], rate=RATE)
    named = re.findall(r"--unit (\S+)", str(refusal.value).rpartition(" or ")[0])
    assert named == cause.split()
    quotes = read_chain(MISREAD[cause], rate=RATE, units=dict(each.split("=") for each in named)).quotes
    np.testing.assert_allclose(quotes[[*TERMS, "spot"]], clean()[[*TERMS, "spot"]])


def test_days_that_pass_for_years():
    frame = pd.DataFrame({"kind": ["call", "put"], "strike": 100, "expiry": 7, "price": [1.4, 1.35]})
    with pytest.raises(InputError, match="--unit expiry=days"):
        read_chain(frame, spot=100)


def test_calls_and_puts_that_are_swapped():
    frame = pd.concat([clean()] * 2).replace({"call": "put", "put": "call"})
    with pytest.raises(InputError, match="far outside their no-arbitrage bounds"):
        read_chain(frame, rate=RATE)


def test_the_files_own_vols_are_a_check_that_can_be_waived(caplog):
    with pytest.raises(InputError, match=r"imply vols near 25%, but column 'IV' has 140%.*--column vol="):
        read_chain(clean().assign(IV=1.4, expiry=chains.quotes()["date"]), rate=RATE, date=chains.TODAY)
    for vols in (1.4, "none", 0):
        read_chain(clean().assign(IV=vols), rate=RATE, columns={"vol": ""} if vols == 1.4 else {})
    assert not caplog.text


def test_a_user_who_insists_gets_a_warning(caplog):
    quotes = read_chain(MISREAD["strike=thousandths"], rate=RATE, units={"strike": "currency"}).quotes
    assert quotes["strike"].min() == 90_000 and "1,000 times the spot" in caplog.text


def test_a_vendors_units_give_way_to_a_file_that_was_converted():
    divided = pd.read_csv(EXPORTS / "optionmetrics.csv").eval("strike_price = strike_price / 1000")
    assert list(read_chain(divided, spot=100, rate=RATE).quotes["strike"]) == [100, 110, 90]
    dollars = scaled(pd.read_csv(EXPORTS / "deribit.csv"), best_bid_price=90_000, best_ask_price=90_000)
    np.testing.assert_allclose(read_chain(dollars, rate=0).quotes["mid"], 5310)


def test_a_books_strikes_are_checked_too():
    terms = {"kind": "call", "expiry": 1, "spot": 100, "vol": 0.2, "rate": 0}
    with pytest.raises(InputError, match="--unit strike=thousandths"):
        read_book(pd.DataFrame({"strike": [95_000]}), **terms)
    ((_, call, _),) = read_book(pd.DataFrame({"strike": [95_000]}), units={"strike": "thousandths"}, **terms).groups()
    assert call.strike == 95


@pytest.mark.parametrize("seed", range(20))
def test_sound_chains_of_every_size_raise_no_doubt(seed, caplog):
    rng = np.random.default_rng(seed)
    spot, vol, years = np.exp(rng.uniform(np.log([0.01, 0.01, 0.003]), np.log([1e5, 3, 5])))
    count = int(rng.choice([1, 3, 40]))
    strikes, signs = spot * np.exp(rng.normal(size=count) * min(2 * vol * years**0.5, 1)), rng.choice([1, -1], count)
    discount = np.exp(-0.05 * years)
    terms = zip(signs.tolist(), strikes, strict=True)
    prices = [ql.blackFormula(sign, strike, spot / discount, vol * years**0.5, discount) for sign, strike in terms]
    frame = pd.DataFrame({"kind": np.where(signs > 0, "C", "P"), "strike": strikes, "expiry": years, "price": prices})
    read_chain(frame.assign(iv=vol) if seed % 2 else frame, spot=spot, rate=0.05)
    assert not caplog.text
