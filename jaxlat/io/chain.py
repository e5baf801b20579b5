"""A chain: quotes on calls and puts, as vendors export them."""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxlat as jl
from jaxlat.io.batches import Progress, batches
from jaxlat.io.columns import CHAIN, ranked_names, squeeze
from jaxlat.io.files import Source, Table
from jaxlat.io.market import Market, read_market
from jaxlat.io.messages import InputError, counted, flag, log, quoted
from jaxlat.io.outcomes import Outcomes, status_names, with_results
from jaxlat.io.parity import implied_spot
from jaxlat.io.sheet import Hints, Sheet, load_table
from jaxlat.io.sides import one_option_a_row
from jaxlat.io.spelling import date_readings
from jaxlat.solvers import Solver
from jaxlat.status import Status
from jaxlat.verbs import driver

_NO_VOL = {
    Status.EXPIRED: "the option expires on the valuation date",
    Status.BELOW_LOWER_BOUND: "the quote is below the price at every vol",
    Status.ABOVE_UPPER_BOUND: "the quote is above the price at every vol",
    Status.NOT_IDENTIFIABLE: "a range of vols gives the quote: it is at intrinsic value, or has no vega",
    Status.NUMERICAL_FAILURE: "the search did not converge",
}
_OCC_SYMBOL = r"^\W*[\w.]+? *(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<kind>[CP])\d{8}$"


@dataclasses.dataclass(frozen=True, repr=False)
class Chain:
    """The quotes in a table. `read_chain` makes one."""

    frame: pd.DataFrame
    """The input as it was written, with one option a row."""
    columns: dict[str, Any]
    """For each field that `frame` holds, its column's name."""
    quotes: pd.DataFrame
    """The rows as read: symbol, date, kind, strike, expiry (years), exercise, spot, bid, ask, mid, status, reason."""
    _market: Market
    _outcomes: Outcomes

    def __repr__(self) -> str:
        return f"<Chain of {counted(len(self.frame), 'quote')}>"

    def underlyings(self) -> dict[str, np.ndarray]:
        """For each symbol and date, in the table's order, its name and the positions of its readable rows."""
        return _underlyings(self.quotes, self._outcomes.ok)

    def options(self, rows: np.ndarray) -> tuple[jl.Vanilla, jl.BlackScholes]:
        """Readable rows of one date as arguments for the verbs. The model's vol is 0."""
        quotes = self.quotes.iloc[rows]
        terms = {field: quotes[field].to_numpy() for field in ("kind", "strike", "expiry", "exercise")}
        if quotes["exercise"].nunique() == 1:
            terms["exercise"] = terms["exercise"][0]
        return jl.Vanilla(**terms), self._market.model(rows, quotes["spot"].to_numpy(), 0.0)

    def implied_vols(self, solver: Solver | None = None, *, progress: Progress | None = None) -> pd.DataFrame:
        """The input with `years`, `iv_bid`, `iv_mid`, `iv_ask`, their statuses and a `reason`. Always in float64."""
        prices = self.quotes[["bid", "mid", "ask"]].to_numpy().T
        outcomes = self._outcomes.copy()
        vols, statuses = np.full(prices.shape, np.nan), np.tile(outcomes.status, (3, 1))
        with jax.enable_x64(True):
            for rows in batches(outcomes.ok, [self._market.group], progress):
                contract, model = self.options(rows)
                outcomes.reject_faults(rows, driver.plan(contract, model, solver))
                vols[:, rows], statuses[:, rows] = jl.implied_vol(contract, model, prices[:, rows], solver)
        for status in set(map(Status, np.unique(statuses[1]))) - {Status.OK}:
            outcomes.reject(statuses[1] == status, status, _NO_VOL.get(status, "the solver cannot price the option"))
        results = dict(zip(("years", "iv_bid", "iv_mid", "iv_ask"), (self.quotes["expiry"].values, *vols), strict=True))
        sides = {"status_bid": status_names(statuses[0]), "status_ask": status_names(statuses[2])}
        return with_results(self.frame, results | sides | outcomes.columns())


def read_chain(source: Source, **options: Any) -> Chain:
    """Read a chain from a DataFrame, a file or a stream. The keywords are the flags of `jaxlat iv`.

    - `spot` and `date` replace the table's own. `spot="parity"` takes the spot that put-call parity implies.
    - `symbol` keeps one underlying, and `date` one day of a table that has several.
    - `kind`, `expiry`, `exercise`, `rate` and `dividend_yield` fill a missing column or its blank cells.
    - The others are as in `read_book`.
    """
    hints = Hints.take(options, CHAIN)
    sheet = Sheet(one_option_a_row(load_table(source, CHAIN, hints)), CHAIN, hints)
    spot, date, symbol = (options.pop(name, None) for name in ("spot", "date", "symbol"))
    given = {field: options.pop(field, None) for field in ("kind", "expiry", "exercise")}
    sheet = _select(_decode_symbols(sheet, given), symbol, date)
    sheet.require("strike")
    for field in ("kind", "expiry"):
        if given[field] is None:
            sheet.require(field, f", or give one value with {flag(field)}")
    if "price" not in sheet:
        sheet.require("bid", ", or a column of prices with --column price=NAME")
        sheet.require("ask")
    elif "bid" in sheet and "ask" in sheet and "price" not in hints.columns:
        del sheet.places["price"]
    else:
        sheet.places = {field: place for field, place in sheet.places.items() if field not in ("bid", "ask")}
    sheet.report_columns()

    sheet.today = _stated(sheet, "date", date)
    if given["exercise"] is None and "exercise" not in sheet:
        log.info("took the options as american; change that with --exercise")
        given["exercise"] = "american"
    values = {field: sheet.column(field, given.get(field)).values for field in (*given, "strike")}
    values["spot"] = np.full(sheet.size, np.nan) if spot == "parity" else _stated(sheet, "spot", spot)
    from_parity = np.isnan(values["spot"]).all()
    if from_parity and spot != "parity" and sheet.size:
        log.warning("no spot column or --spot: put-call parity stands in")
    for field, column in values.items():
        if field != "spot" or not from_parity:
            sheet.outcomes.reject(np.isnan(column), Status.MISSING, f"{field} has no value")
    sheet.outcomes.reject(values["spot"] <= 0, Status.INVALID_INPUT, "spot must be positive")
    sheet.outcomes.reject(values["strike"] < 0, Status.INVALID_INPUT, "strike must not be negative")
    sheet.outcomes.reject(values["expiry"] < 0, Status.EXPIRED, "the option expired before the valuation date")
    bermudan = values["exercise"] == CHAIN["exercise"].code("bermudan")
    sheet.outcomes.reject(bermudan, Status.UNSUPPORTED, "a chain's exercise must be european or american")
    quotes = pd.DataFrame(
        {
            "symbol": sheet.cells("symbol").text.to_pandas() if "symbol" in sheet else "",
            "date": (sheet.today - datetime.date(1970, 1, 1).toordinal()).astype("datetime64[D]"),
            **{field: _spelt(field, values[field]) for field in ("kind", "strike", "expiry", "exercise", "spot")},
            **_prices(sheet),
        }
    )
    market = read_market(sheet, options)
    if options:
        raise TypeError(f"read_chain() got an unexpected keyword argument {min(options)!r}")
    _check_spots(quotes, market, sheet.outcomes, from_parity)
    quotes = quotes.assign(**sheet.outcomes.columns()).set_axis(sheet.table.frame.index)
    return Chain(sheet.table.frame, sheet.names, quotes, market, sheet.outcomes)


def _spelt(field: str, values: np.ndarray) -> np.ndarray:
    words = [*CHAIN[field].words, None]
    return np.array(words, object)[np.nan_to_num(values, nan=-1).astype(int)] if CHAIN[field].words else values


def _with_frame(sheet: Sheet, frame: pd.DataFrame) -> Sheet:
    """The sheet with other rows or columns, under the conventions that all of its rows show."""
    hints = dataclasses.replace(sheet.hints, decimal=sheet.mark, date_order=sheet.date_order)
    return Sheet(dataclasses.replace(sheet.table, frame=frame), CHAIN, hints)


def _decode_symbols(sheet: Sheet, given: dict[str, Any]) -> Sheet:
    """Add the kind and the expiry, where only symbols such as XYZ260116C00100000 hold them."""
    wanted = [field for field in ("kind", "expiry") if field not in sheet and given[field] is None]
    if not wanted or not (source := next((f for f in ("option_symbol", "symbol") if f in sheet), None)):
        return sheet
    parts = pd.Series(sheet.cells(source).text.to_pylist(), dtype=object).str.extract(_OCC_SYMBOL, re.IGNORECASE)
    if parts["kind"].isna().all():
        return sheet
    log.info(f"took the {' and '.join(wanted)} from the options' symbols")
    parts["expiry"] = "20" + parts["year"] + "-" + parts["month"] + "-" + parts["day"]
    return _with_frame(sheet, sheet.table.frame.assign(**{field: parts[field].to_numpy() for field in wanted}))


def _select(sheet: Sheet, symbol: str | None, date: Any) -> Sheet:
    """The rows of the `symbol`, and of the `date` if they have several."""
    if "symbol" in sheet and sheet.cells("symbol").matching(_OCC_SYMBOL).any():
        sheet = Sheet(
            sheet.table, CHAIN, dataclasses.replace(sheet.hints, columns={**sheet.hints.columns, "symbol": ""})
        )
    if symbol is not None:
        sheet.require("symbol", ", or leave out --symbol")
        symbols = sheet.cells("symbol").text.to_pandas().str.upper()
        if not (keep := (symbols == symbol.upper()).to_numpy()).any():
            raise InputError(f"--symbol: no {symbol!r} among {', '.join(map(quoted, symbols.unique()[:20]))}")
        sheet = _with_frame(sheet, sheet.table.frame[keep])
    if date is not None and "date" in sheet:
        sheet = _with_frame(sheet, sheet.table.frame)
        days = sheet.column("date").values
        if pd.Series(days).nunique() > 1:
            if not (keep := days == sheet.given("date", date)).any():
                raise InputError(f"--date: the table has several dates, and {date} is not among them")
            return _with_frame(sheet, sheet.table.frame[keep])
        return _with_frame(sheet, sheet.table.frame)  # without the faults of a column that is now replaced
    return sheet


def _stated(sheet: Sheet, field: str, given: Any) -> np.ndarray:
    """The spot or the date: the one given, or else the column's, or else the title's."""
    if given is not None:
        return sheet.given(field, given)
    if field not in sheet:
        for row, text in _in_title(sheet.table, field):
            log.info(f"took the {field} from the title: {quoted(text)}")
            return sheet.given(field, text, f"row {row} (override it with {flag(field)})")
    return sheet.column(field).values.copy()


def _in_title(table: Table, field: str) -> Iterator[tuple[int, Any]]:
    """Values written above the header as "Last: 589.25", in one cell or in two, and their row numbers."""
    labels = {name for name, (_, each) in ranked_names(CHAIN).items() if each == field}
    labels |= {"last", "lastprice"} if field == "spot" else set()
    for number, row in enumerate(table.title, start=1):
        cells = [cell for cell in row if cell not in (None, "")]
        for cell, following in itertools.pairwise([*cells, ""]):
            label, _, text = re.sub("=", ":", str(cell), count=1).partition(":")
            value = text.strip() or following
            if field == "date" and not date_readings(text) and date_readings(joined := f"{text.strip()}, {following}"):
                value = joined  # the comma in "May 16, 2025" was taken for a separator
            if squeeze(label) in labels and re.search(r"\d", str(value)):
                yield number, value


def _prices(sheet: Sheet) -> dict[str, np.ndarray]:
    bid, ask = sheet.column("bid").values, sheet.column("ask").values
    mid = sheet.column("price").values if "price" in sheet else (bid + ask) / 2
    reject = sheet.outcomes.reject
    reject((bid < 0) | (ask < 0) | (mid < 0) | np.isinf(mid), Status.INVALID_INPUT, "a quote is negative or infinite")
    reject(np.isnan(mid) | (mid == 0) | (ask == 0), Status.MISSING, "there is no quote, or only half of one")
    reject(bid > ask, Status.INVALID_INPUT, "the bid is above the ask")
    return {"bid": bid, "ask": ask, "mid": mid}


def _underlyings(quotes: pd.DataFrame, readable: np.ndarray) -> dict[str, np.ndarray]:
    rows = np.flatnonzero(readable)
    groups = quotes.iloc[rows].groupby(["symbol", "date"], sort=False, dropna=False).ngroup().to_numpy()
    found = {}
    for members in np.split(rows[np.argsort(groups, kind="stable")], np.cumsum(np.bincount(groups))[:-1]):
        if members.size:
            symbol, date = quotes["symbol"].iloc[members[0]], quotes["date"].iloc[members[0]]
            found[f"{symbol or 'the chain'}{'' if pd.isna(date) else f' on {date:%Y-%m-%d}'}"] = members
    return found


def _check_spots(quotes: pd.DataFrame, market: Market, outcomes: Outcomes, from_parity: bool) -> None:
    """Compare each underlying's spot with put-call parity, or take it from there."""
    for date in quotes["date"].dropna().unique():
        if date.weekday() >= 5:
            log.warning(f"{date:%Y-%m-%d} is a {date:%A}; if the quotes are from the Friday, give that as --date")
            break
    spots = quotes["spot"].to_numpy(copy=True)
    for name, rows in _underlyings(quotes, outcomes.ok).items():
        implied = implied_spot(quotes.iloc[rows], market)
        if from_parity:
            if implied is None:
                raise InputError(f"{name} has no call and put to imply a spot from; give it with --spot")
            log.info(f"took the spot of {name} from put-call parity: {implied.spot:.6g}")
            spots[rows] = implied.spot
        elif implied and not implied.low <= (stated := np.median(spots[rows])) <= implied.high:
            log.warning(
                f"put-call parity contradicts the spot of {name}: the quotes imply {implied.spot:.6g}, "
                f"not {stated:.6g}; use --spot parity, or check the rate and the dividends"
            )
    quotes["spot"] = spots
