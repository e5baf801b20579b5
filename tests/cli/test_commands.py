"""The commands, from their flags to their files and exit codes."""

import importlib.util
import io
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxlat as jl
from jaxlat.cli import main, output, terminal
from jaxlat.io import read_chain, read_market
from tests.support import ROOT, chains
from tests.support.commands import BOOK, printed

PRICES = [10.450583572185565, 5.573526022256971]


@pytest.fixture(autouse=True)
def book():
    Path("book.csv").write_text(BOOK)


def test_price_from_standard_input_to_a_pipe(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(BOOK.encode("utf-16"))))
    assert main(["price", "-", "--greeks"]) == 0
    priced, err = printed(capsys)
    assert list(priced.columns) == [*BOOK.split()[0].split(","), *jl.Greeks._fields, "status", "reason"]
    assert list(priced["id"]) == ["007", "'=A1"]
    np.testing.assert_allclose(priced["price"], PRICES, rtol=1e-13)
    np.testing.assert_allclose(priced["delta"], [0.6368306511756191, 0.6368306511756191 - 1], rtol=1e-13)
    assert err.endswith("spot 100; date not needed; rate 5%; exercise european\n2 of 2 rows priced\n")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_each_format_is_written_and_read_back(suffix, capsys):
    assert main(["price", "book.csv", "-q", "-o", "out" + suffix]) == 0
    assert capsys.readouterr() == ("", "")
    assert main(["price", "out" + suffix]) == 0
    priced, _ = printed(capsys)
    np.testing.assert_allclose(priced[["input_price", "price"]].T, [PRICES, PRICES], rtol=1e-13)


def test_flags_supply_fields_and_settle_doubts(capsys):
    Path("book.csv").write_text("Right;Ende;Vola\nC;05.01.2027;20\n")
    flags = "--strike 100 --spot $100 --rate 4.5% --dividend-yield -0.5% --date 2026-01-05 --date-order dmy"
    flags += " --column expiry=Ende --column vol=vola"
    assert main(["price", "book.csv", *flags.split()]) == 2
    assert capsys.readouterr().err.endswith("--unit vol=percent or --unit vol=fraction\n")
    assert main(["price", "book.csv", *flags.split(), "--unit", "vol=percent"]) == 0
    np.testing.assert_allclose(printed(capsys)[0]["price"], PRICES[0] * np.exp(0.005), rtol=1e-13)


def test_bad_rows_are_counted_and_located(capsys):
    Path("book.csv").write_text(BOOK + "\nx,put,-1,1,100,0.2,0\n" * 12)
    assert main(["price", "book.csv", "--quiet"]) == 3
    priced, err = printed(capsys)
    assert priced["price"].count() == 2 and len(priced) == 14
    assert err.startswith("row 5: INVALID_INPUT: strike must not be negative: got -1\n")
    assert err.endswith("and 2 more; see the reason column\n2 of 14 rows priced; 12 INVALID_INPUT\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("price absent.csv", "cannot read absent.csv"),
        ("price book.csv -o book.csv", "is the input"),
        ("price other.csv --dividends book.csv -o book.csv", "is the input"),
        ("iv other.csv --rate-curve book.csv -o book.csv", "is the input"),
        ("risk other.csv --market book.csv --profits book.csv", "is the input"),
        ("risk book.csv --positions -", "--positions needs the name of a file"),
        ("risk book.csv --profits -", "--profits needs the name of a file"),
        ("calibrate book.csv --surface -", "--surface needs the name of a file"),
        ("price book.csv -o out.json", "cannot write .json"),
        ("price book.csv -o nowhere/out.csv", "no such folder"),
        ("price book.csv --unit percent", "expected a field, = and a value"),
        ("iv book.csv --plot smile.bmp", "--plot: end the name with"),
        ("iv book.csv -o out.csv", "no bid column"),
        ("", "required: COMMAND"),
    ],
)
def test_refusals_write_nothing(arguments, message, capsys):
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert message in err and not out
    assert set(os.listdir()) <= {"book.csv", "cache"} and Path("book.csv").read_text() == BOOK


def test_all_doubts_are_reported_at_once_and_without_jax():
    Path("chain.csv").write_text("kind,strike,expiry,bid,ask,rate,spot\ncall,100000,03/04/2026,6.5,6.7,4,100\n")
    script = "import sys; from jaxlat.cli import main; print(main(sys.argv[1:]), 'jax' in sys.modules)"
    command = [sys.executable, "-c", script, "calibrate", "chain.csv", "-q", "--dividends", "0.5=-1"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True)
    assert done.stdout == "2 False\n"
    flags = "--date-order dmy", "--unit rate=percent", "--unit strike=thousandths", "--dividends: cash"
    for line, flag in zip(done.stderr.splitlines(), flags, strict=True):
        assert line.startswith("error: ") and flag in line


def test_higher_greeks_match_their_formulas(capsys):
    Path("book.csv").write_text(BOOK + "s,stock,,,100,,\n")
    assert main(["price", "book.csv", "--higher-greeks"]) == 0
    priced, _ = printed(capsys)
    density = np.exp(-(0.35**2) / 2) / np.sqrt(2 * np.pi)  # d1 = 0.35 and d2 = 0.15
    np.testing.assert_allclose(priced["price"], [*PRICES, 100])
    np.testing.assert_allclose(priced["vanna"], np.array([1, 1, 0]) * -density * 0.15 / 0.2)
    np.testing.assert_allclose(priced["volga"], np.array([1, 1, 0]) * 100 * density * 0.35 * 0.15 / 0.2)
    assert list(priced.columns[-6:-2]) == list(jl.HigherGreeks._fields)


def test_a_crossed_quote_is_a_status_and_not_a_failed_run(capsys):
    assert main(["iv", str(ROOT / "tests/io/exports/crossed.csv"), "--rate", "4%", "--exercise", "european"]) == 0
    vols, err = printed(capsys)
    assert list(vols["status"]) == ["OK", "OK", "INVALID_INPUT"]
    assert "spot 100; date 2026-01-05; rate 4%; exercise european" in err


def test_a_fit_to_a_handful_of_quotes_says_so(caplog):
    chain = read_chain(io.StringIO(chains.ivolatility()), rate=0.04)
    output.warn_of_few(15, chain)
    assert not caplog.text
    output.warn_of_few(2, chain)
    assert "only 2 of the file's 30 quotes" in caplog.text


def test_a_terminal_gets_a_table_that_fits(capsys, monkeypatch):
    Path("book.csv").write_text(BOOK.replace("007", "[red]\x1b[2J") + "x,put,90,1,100,0.2,0\n" * 60)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setenv("COLUMNS", "80")
    assert main(["price", "book.csv", "--greeks"]) == 0
    out = capsys.readouterr().out
    assert "10.4506" in out and "0.6368" in out and "12 rows and" in out
    assert "\x1b" not in out and max(map(len, out.splitlines())) <= 80
    terminal.show(pd.DataFrame({"id": ["[red]\x1b[2J"]}))
    assert "[red] [2J" in capsys.readouterr().out


def test_long_work_reports_progress(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_SECONDS_BETWEEN_LINES", 0)
    main(["price", "book.csv"])
    assert "pricing: 0 of 2" in capsys.readouterr().err


def test_a_wait_for_the_compiler_is_explained_once(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_SECONDS_BEFORE_COMPILING_SHOWS", 0)
    with terminal.progress("pricing", quiet=False) as progress:
        progress(0, 7)
        jax.jit(lambda x: 3 * x)(1.0)
    assert capsys.readouterr().err == "pricing: 0 of 7, compiling\n"


def test_without_the_extra_it_says_how_to_install(capsys, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "rich" else name)
    assert main(["price", "book.csv"]) == 1
    assert "needs rich: pip install 'jaxlat[cli]'" in capsys.readouterr().err


def test_help_imports_nothing_from_the_extra():
    command = [sys.executable, "-X", "importtime", "-m", "jaxlat", "price", "--help"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "--greeks" in done.stdout and "exit codes" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxlat.cli" in imported and not imported & {"pandas", "pyarrow", "openpyxl", "matplotlib"}


def test_iv_with_a_plot(capsys):
    Path("chain.csv").write_text(chains.cboe(spot=99.2))
    flags = ["iv", "chain.csv", "--rate", "4%", "--exercise", "european"]
    assert main(flags) == 0
    assert "warning: put-call parity contradicts" in capsys.readouterr().err
    assert main([*flags, "--spot", "parity", "--plot"]) == 0
    vols, err = printed(capsys)
    np.testing.assert_allclose(vols["iv_mid"], chains.VOL, atol=1e-8)
    assert err.endswith("30 of 30 rows have a mid vol\n")
    assert Path("iv.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min-days 1000", "no quote is left to fit"),
        ("--forward dividends", "needs --dividends"),
        ("--smoothness -1", "expected a number, 0 or more"),
        ("--surface vols.json", "cannot write .json"),
        ("--surface vols.csv --model heston", "use --save"),
    ],
)
def test_calibrate_refuses_before_it_fits(flags, message, capsys):
    Path("chain.csv").write_text(chains.ivolatility())
    assert main(["calibrate", "chain.csv", *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_calibrate_recovers_the_forwards_and_a_flat_surface(capsys):
    Path("chain.csv").write_text(chains.ivolatility() + chains.ivolatility("ABC").split("\n", 1)[1])
    flags = "--rate 4% --dividend-yield 3% -o quotes.csv --surface surface.csv --plot fit.svg"  # the true yield is 0
    assert main(["calibrate", "chain.csv", *flags.split()]) == 0
    report, err = printed(capsys)
    assert "the fit is to XYZ on 2026-01-05 only" in err and "100.0% inside bid and ask" in err
    assert list(report["days"]) == [32, 74, 165] and list(report["inside"]) == list(report["quotes"]) == [5] * 3
    np.testing.assert_allclose(report["forward"], chains.SPOT * np.exp(chains.RATE * report["years"]), atol=0.01)
    np.testing.assert_allclose(pd.read_csv("surface.csv")["vol"], chains.VOL, atol=0.01)
    quotes = pd.read_csv("quotes.csv")
    assert (len(quotes), quotes["fitted"].sum()) == (30, 15)
    np.testing.assert_allclose(quotes["iv_model"], chains.VOL, atol=0.01)
    assert "<svg" in Path("fit.svg").read_text()


@pytest.mark.slow
def test_calibrate_fits_heston_to_a_flat_smile(capsys):
    Path("chain.csv").write_text(chains.ivolatility())
    flags = "--rate 4% --forward given --model heston --save market.json --plot fit.svg"
    assert main(["calibrate", "chain.csv", *flags.split()]) == 0
    assert "100.0% inside bid and ask" in printed(capsys)[1]
    assert read_market("market.json").variance == pytest.approx(chains.VOL**2, rel=0.01)


@pytest.mark.slow
def test_calibrate_on_one_kind_of_bare_prices_says_when_it_stops_short(capsys):
    calls = chains.quotes()[::2]
    skewed = calls["ask"] * (1 + (calls["strike"] > 100) / 5)
    calls[["kind", "strike", "expiry"]].assign(price=skewed, r=0.04 + calls["expiry"] / 100).to_csv("chain.csv")
    flags = "--spot 100 --exercise european --max-iterations 1 -o - --plot"
    assert main(["calibrate", "chain.csv", *flags.split()]) == 3
    quotes, err = printed(capsys)
    assert quotes["fitted"].all() and "did not converge" in err and "forwards are as given" in err


@pytest.mark.slow
def test_the_example_book_is_priced_as_the_library_prices_it(capsys):
    assert main(["price", str(ROOT / "examples" / "book.csv")]) == 0
    prices = printed(capsys)[0].set_index("id")["price"]
    call, put = ({"kind": kind, "strike": 100, "expiry": 1} for kind in ("call", "put"))
    expected = {
        "american": (jl.Vanilla(**put, exercise="american"), 0.2, 0),
        "bermudan": (jl.Vanilla(**put, exercise=jl.Bermudan(times=[0.25, 0.5, 0.75, np.inf])), 0.2, 0),
        "capped": (jl.Capped(**call, cap=120), 0.2, 0.02),
        "down-out": (jl.Barrier(**call, lower=90, rebate=1).replace(expiry=0.5), 0.25, 0),
        "quarterly": (jl.Asian(**call, fixings=[0.25, 0.5, 0.75, 1]), 0.3, 0),
        "floating": (jl.Lookback(kind="call", expiry=1, extreme=95), 0.3, 0),
    }
    for name, (contract, vol, dividend_yield) in expected.items():
        market = jl.BlackScholes(spot=100, vol=vol, rate=0.05, dividend_yield=dividend_yield)
        np.testing.assert_allclose(prices[name], jl.price(contract, market), rtol=1e-9)
