"""A book: one option a row, of any one-asset contract."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlat.contracts import Asian, Barrier, Bermudan, Capped, Contract, Lookback, Vanilla
from jaxlat.io.batches import Progress, batches
from jaxlat.io.columns import BOOK
from jaxlat.io.files import Source
from jaxlat.io.market import Market, read_market
from jaxlat.io.messages import counted, flag, log, quoted
from jaxlat.io.outcomes import Outcomes, with_results
from jaxlat.io.sheet import Column, Hints, Schedule, Sheet, load_table
from jaxlat.models import BlackScholes
from jaxlat.solvers import Solver
from jaxlat.status import Status
from jaxlat.verbs import driver
from jaxlat.verbs.greeks import Greeks, greeks_of_one
from jaxlat.verbs.price import price_one

_CONTRACTS: dict[str, Any] = {cls.__name__.lower(): cls for cls in (Vanilla, Capped, Barrier, Asian, Lookback)}
_DEFAULTS = {name: {f.name: f.default for f in dataclasses.fields(cls)} for name, cls in _CONTRACTS.items()}
_TERMS = [field for field in BOOK if any(field in defaults for defaults in _DEFAULTS.values())]
_SCHEDULES = [field for field, spec in BOOK.items() if spec.form == "schedule"]
_PLAIN = ("contract", "kind", "strike", "expiry", "exercise", "spot", "vol")


@dataclasses.dataclass(frozen=True, repr=False)
class Book:
    """The options in a table. `read_book` makes one."""

    frame: pd.DataFrame
    """The input, as it was written."""
    columns: dict[str, Any]
    """For each field that `frame` holds, its column's name."""
    _values: dict[str, Column]
    _schedules: dict[str, Schedule]
    _market: Market
    _outcomes: Outcomes

    def __repr__(self) -> str:
        return f"<Book of {counted(len(self.frame), 'row')}>"

    def groups(self, progress: Progress | None = None) -> Iterator[tuple[np.ndarray, Contract, BlackScholes]]:
        """The readable rows as arguments for the verbs: positions in `frame`, a contract and a model."""
        columns = self._values
        # Schedules are padded to a power of two, so that a ragged book needs few compilations.
        lengths = {name: np.ceil(np.log2(np.maximum(each.counts, 0.5))) for name, each in self._schedules.items()}
        keys = [each.values if BOOK[f].form == "word" else each.blank for f, each in columns.items() if f != "kind"]
        for rows in batches(self._outcomes.ok, [*keys, *lengths.values(), self._market.group], progress):
            first = rows[0]
            terms: dict[str, Any] = {}
            for field, (values, blank) in columns.items():
                if not blank[first]:
                    words = np.array(list(BOOK[field].words))
                    which = rows if field == "kind" else first
                    terms[field] = words[values[which].astype(int)] if words.size else values[rows]
            for field, schedule in self._schedules.items():
                if schedule.counts[first]:
                    terms[field] = schedule.padded(rows, 2 ** int(lengths[field][first]))
            model = self._market.model(rows, terms.pop("spot"), terms.pop("vol"))
            if "exercise_times" in terms:
                terms["exercise"] = Bermudan(times=terms.pop("exercise_times"))
            if "window" in terms:
                terms["window"] = tuple(terms["window"].T)
            yield rows, _CONTRACTS[terms.pop("contract")](**terms), model

    def price(
        self, solver: Solver | None = None, *, greeks: bool = False, progress: Progress | None = None
    ) -> pd.DataFrame:
        """The input with `price`, the Greeks if asked for, `status` and `reason`. Always in float64."""
        function, names = (greeks_of_one, Greeks._fields) if greeks else (price_one, ("price",))
        results, outcomes = np.full((len(names), len(self.frame)), np.nan), self._outcomes.copy()
        with jax.enable_x64(True):
            for rows, contract, model in self.groups(progress):
                try:
                    plan = driver.plan(contract, model, solver)
                except ValueError as error:
                    outcomes.reject(rows, Status.UNSUPPORTED, str(error))
                    continue
                outcomes.reject_faults(rows, plan)
                if outcomes.ok[rows].any():
                    results[:, rows], status = driver.run(function, plan)
                    failed = np.asarray(status != Status.OK)
                    causes = np.array([each.failure[1] for each in plan.solvers], object)
                    outcomes.reject(rows[failed], status[failed], causes[plan.route[failed]])
        return with_results(self.frame, dict(zip(names, results, strict=True)) | outcomes.columns())


def read_book(source: Source, **options: Any) -> Book:
    """Read a book from a DataFrame, a file or a stream. The keywords are the flags of `jaxlat price`.

    - `contract`, `kind`, `strike`, `expiry`, `exercise`, `spot`, `vol`, `rate` and `dividend_yield` fill a missing
      column or its blank cells.
    - `date` is the valuation date, from which dates count Actual/365.
    - `dividends` and `rate_curve` are each a table, a mapping from time to value, or the model's own record;
      `dividend_model` is "spot" or "escrowed".
    - `encoding`, `sheet`, `decimal`, `date_order`, `units` and `columns` settle an ambiguous table, which
      otherwise raises `InputError`. The last two are mappings from a field's name.
    """
    hints = Hints.take(options, BOOK)
    sheet = Sheet(load_table(source, BOOK, hints), BOOK, hints)
    given = {field: options.pop(field, None) for field in _PLAIN}
    for field in ("kind", "strike", "expiry", "spot", "vol"):
        may_float = field == "strike" and ("contract" in sheet or given["contract"] is not None)
        if given[field] is None and not may_float:
            sheet.require(field, f", or give one value with {flag(field)}")
    dated_flags = any(each is not None for each in (given["expiry"], *map(options.get, ("dividends", "rate_curve"))))
    if (date := options.pop("date", None)) is not None or not (dated_flags or sheet.may_have_dates()):
        sheet.places.pop("date", None)
    elif "date" in sheet:
        log.info(f"took the valuation date from column {quoted(sheet.names['date'])}; override it with --date")
    sheet.report_columns()
    sheet.today = sheet.column("date", date).values

    contract, blank = sheet.column("contract", given["contract"])
    columns = {"contract": Column(np.where(blank, 0, contract), np.zeros(sheet.size, bool))}
    floats = _are(columns, "asian", "lookback")  # their blank strike is a floating one
    if "strike" not in sheet and given["strike"] is None and floats.any():
        log.warning("no strike column or --strike: took the strikes of Asians and lookbacks as floating")
    fillable = {"strike": ~floats | ("strike" not in sheet), "exercise": ~_are(columns, "capped")}
    for field in (*_PLAIN, *_TERMS):
        if field not in (*columns, *_SCHEDULES) and (field in _PLAIN or field in sheet):
            columns[field] = sheet.column(field, given.get(field), fillable.get(field, True))
    schedules = {field: sheet.schedule(field) for field in _SCHEDULES if field in sheet}
    _check_terms(sheet, columns, schedules)
    market = read_market(sheet, options)
    if options:
        raise TypeError(f"read_book() got an unexpected keyword argument {min(options)!r}")
    return Book(sheet.table.frame, sheet.names, columns, schedules, market, sheet.outcomes)


def _are(columns: dict[str, Column], *contracts: str) -> np.ndarray:
    return np.isin(columns["contract"].values, list(map(list(BOOK["contract"].words).index, contracts)))


def _check_terms(sheet: Sheet, columns: dict[str, Column], schedules: dict[str, Schedule]) -> None:
    """Reject the rows that lack a term of their contract or have another's, and blank the terms that say nothing."""
    reject, nothing = sheet.outcomes.reject, np.zeros(sheet.size, bool)
    for field in ("contract", "spot", "vol"):
        reject(np.isnan(columns[field].values), Status.MISSING, f"{field} has no value")

    def filled(field: str) -> np.ndarray:
        if field in schedules:
            return schedules[field].counts > 0
        return ~columns[field].blank if field in columns else nothing

    for name, defaults in _DEFAULTS.items():
        if not (rows := _are(columns, name)).any():
            continue
        for field in _TERMS:
            if field in defaults:
                lacking = ~filled(field) if defaults[field] is dataclasses.MISSING else nothing
                if field in columns:
                    lacking = lacking | (filled(field) & np.isnan(columns[field].values))
                reject(rows & lacking, Status.MISSING, f"{field} has no value")
                continue
            stray = filled(field)
            if field in columns:  # spreadsheets fill unused cells with 0, n/a or the default word
                values, blank = columns[field]
                stray = np.isfinite(values) & (values != 0)
                columns[field] = Column(values, blank | rows)
            remedy = f"set the row's contract, or ignore the column with --column {field}="
            reject(rows & stray, Status.INVALID_INPUT, f"a {name} contract has no {field}; {remedy}")

    barrier = _are(columns, "barrier")
    reject(barrier & ~filled("lower") & ~filled("upper"), Status.MISSING, "a barrier needs lower, upper or both")
    if "window" in schedules:
        reject(~np.isin(schedules["window"].counts, (0, 2)), Status.INVALID_INPUT, "window needs a start and an end")
    bermudan = columns["exercise"].values == BOOK["exercise"].code("bermudan")
    reject(bermudan & ~filled("exercise_times"), Status.MISSING, "bermudan exercise needs exercise_times")
    reject(~bermudan & filled("exercise_times"), Status.INVALID_INPUT, "exercise_times needs bermudan exercise")
    if count := int(np.sum(~filled("exercise") & ~_are(columns, "capped") & sheet.outcomes.ok)):
        log.info(f"took {counted(count, 'option')} with no exercise style as european; change that with --exercise")
