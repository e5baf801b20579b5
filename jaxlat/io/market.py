"""The market that books and chains share: valuation dates, rates and dividends."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlat.io.columns import DIVIDENDS, RATE_CURVE, Fields
from jaxlat.io.messages import InputError, flag, log
from jaxlat.io.sheet import Hints, Sheet, load_table, reading
from jaxlat.models import BlackScholes, Curve, Dividends
from jaxlat.solvers.plan import describe
from jaxlat.status import Status

MAX_ENTRIES = 1_000


class Terms(NamedTuple):
    """The parts of a model that all rows of one valuation date share."""

    rate_curve: Curve | None
    dividends: Dividends | None


@dataclasses.dataclass(frozen=True)
class Market:
    rate: np.ndarray
    dividend_yield: np.ndarray
    terms: list[Terms]
    group: np.ndarray
    """For each row, its position in `terms`."""

    def model(self, rows: np.ndarray, spot: Any, vol: Any) -> BlackScholes:
        """The model for rows of one group."""
        curve, dividends = self.terms[self.group[rows[0]]]
        rate = self.rate[rows] if curve is None else curve
        return BlackScholes(
            spot=spot, vol=vol, rate=rate, dividend_yield=self.dividend_yield[rows], dividends=dividends
        )


def read_market(sheet: Sheet, options: dict[str, Any]) -> Market:
    """The market of a sheet whose valuation dates are set. Its keywords are removed from `options`."""
    curve, dividends = options.pop("rate_curve", None), options.pop("dividends", None)
    dividend_model = options.pop("dividend_model", None) or "spot"
    flat = {}
    for field in ("rate", "dividend_yield"):
        default = options.pop(field, None)
        if field == "rate" and curve is not None:
            if default is not None or field in sheet:
                other = "--rate" if default is not None else "the rate column (ignore it with --column rate=)"
                raise InputError(f"--rate-curve and {other} both give the rate; keep one")
            default = 0.0
        elif default is None and field not in sheet:
            default = 0.0
            if field == "rate":
                log.warning("no rate column, --rate or --rate-curve: took the rate as 0")
        flat[field], blank = sheet.column(field, default)
        sheet.outcomes.reject(blank, Status.MISSING, f"{field} is blank; {flag(field)} fills blank cells")
    if curve is None and dividends is None:
        return Market(flat["rate"], flat["dividend_yield"], [Terms(None, None)], np.zeros(sheet.size, np.int8))

    days, group = np.unique(sheet.today, return_inverse=True)
    if len(days) > 1:
        sheet.outcomes.reject(np.isnan(sheet.today), Status.MISSING, "date has no value")
        days = np.nan_to_num(days, nan=days[0])
    hints = Hints(sheet.hints.encoding, None, sheet.hints.decimal, sheet.hints.date_order, sheet.hints.units)
    curves, payments = [curve] * len(days), [dividends] * len(days)
    if not isinstance(curve, Curve | None):
        with reading("--rate-curve"):
            table = _small_table(curve, "--rate-curve", RATE_CURVE, hints)
            curves = [_rate_curve(table, day) for day in days]
    if not isinstance(dividends, Dividends | None):
        with reading("--dividends"):
            table = _small_table(dividends, "--dividends", DIVIDENDS, hints)
            payments = [_dividends(table, day, dividend_model) for day in days]
    return Market(flat["rate"], flat["dividend_yield"], list(map(Terms, curves, payments)), group)


def _small_table(source: Any, name: str, fields: Fields, hints: Hints) -> Sheet:
    """A file, a DataFrame, a mapping from time to value, or text such as "0.5=4%,1=4.2%"."""
    origin = None
    if isinstance(source, str) and "=" in source and not os.path.exists(source):
        source = [pair.partition("=")[::2] for pair in source.split(";" if ";" in source else ",") if pair.strip()]
    if isinstance(source, Mapping | pd.Series | list):
        pairs = source if isinstance(source, list) else list(source.items())
        source, origin = pd.DataFrame(pairs, columns=list(fields)[:2], dtype=object), name
        if "proportional" in fields:
            share = source["cash"].astype(str).str.contains("%")
            source = source.assign(cash=source["cash"].mask(share), proportional=source["cash"].where(share))
    table = load_table(source, fields, hints)
    if len(table.frame) > MAX_ENTRIES:
        raise InputError(f"there are more than the limit of {MAX_ENTRIES:,} entries")
    sheet = Sheet(table, fields, hints, origin)
    if "time" not in sheet or not any(field in sheet for field in list(fields)[1:3]):
        raise InputError(f"the table needs the columns {' and '.join(list(fields)[:2])}")
    return sheet


def _entries(sheet: Sheet, today: float, *fields: str) -> list[np.ndarray]:
    """The times in rising order, then the fields, of which each row needs at least one."""
    sheet.today[:] = today
    times, columns = sheet.column("time").values, [sheet.column(field) for field in fields]
    values = [np.where(column.blank, 0, column.values) for column in columns]
    lacking = ~np.isfinite([times, *values]).all(axis=0) | np.all([column.blank for column in columns], axis=0)
    sheet.outcomes.reject(lacking, Status.MISSING, f"each entry needs a finite time and {fields[0]}")
    sheet.require_clean()
    return [each[np.argsort(times)] for each in (times, *values)]


def _rate_curve(sheet: Sheet, today: float) -> Curve:
    times, rates = _entries(sheet, today, "rate")
    if not times.size or times[0] < 0 or not np.diff(times).all():
        raise InputError("the curve needs one or more times, all different and none in the past")
    return _checked(Curve.from_zero_rates(times, rates))


def _dividends(sheet: Sheet, today: float, model: str) -> Dividends | None:
    if "symbol" in sheet and len(sheet.cells("symbol").text.unique()) > 1:
        raise InputError("the table has several symbols, but its dividends would apply to every option; keep one")
    times, cash, shares = _entries(sheet, today, "cash", "proportional")
    due = (times > 0) & ((cash != 0) | (shares != 0))
    if not due.any():
        log.warning("--dividends lists none after the valuation date")
        return None
    amounts = {name: each[due] for name, each in (("cash", cash), ("proportional", shares)) if each[due].any()}
    return _checked(Dividends(times=times[due], model=model, **amounts))


def _checked(record: Any) -> Any:
    for fault in record.faults():
        if np.any(fault.bad):
            raise InputError(describe(fault))
    return record
