"""A table read field by field, under conventions that are settled once for the whole of it."""

import collections
import contextlib
import dataclasses
import datetime
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxlat.io import files
from jaxlat.io.cells import Cells, matches
from jaxlat.io.columns import DIVIDENDS, VAGUE_NAMES, Fields, ranked_names, split_side, split_unit, squeeze
from jaxlat.io.messages import InputError, counted, flag, log, quoted
from jaxlat.io.outcomes import Outcomes
from jaxlat.io.spelling import DAYS_A_YEAR, Form, Reading, date_readings, day_of_number, read_number, read_time
from jaxlat.status import Status

MAX_SCHEDULE = 10_000

_DIVISORS = {
    "fraction": {"fraction": 1, "percent": 100},
    "time": {"years": 1, "months": 12, "days": DAYS_A_YEAR},
}
_DOUBTS = {"vol": (3.0, 10.0), "expiry": (20.0, 100.0), "fraction": (0.5, 1.0), "time": (60.0, 100.0)}
"""By field, or else by form: above which size a bare number may be in another unit, and above which it surely is."""

_THOUSANDS_OR_DECIMALS = r"^[^\d.,]*[1-9]\d{{0,2}}[{}]\d{{3}}\D*$"


@dataclasses.dataclass(frozen=True)
class Hints:
    """What settles a file that does not speak for itself."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def take(cls, options: dict[str, Any], fields: Fields) -> Self:
        """The hints among a reader's keywords, which are removed from `options`."""
        given = {field.name: options.pop(field.name, None) for field in dataclasses.fields(cls)}
        hints = cls(**{name: value for name, value in given.items() if value is not None})
        scaled = {name: spec for name, spec in {**fields, **DIVIDENDS}.items() if spec.form in _DIVISORS}
        scaled |= {name: DIVIDENDS["time"] for name, spec in fields.items() if spec.form == "schedule"}
        checks = [("--decimal", hints.decimal, (".", ",")), ("--date-order", hints.date_order, ("dmy", "mdy", "ymd"))]
        for name, value, allowed in (
            *checks,
            *(("--column's field", field, fields) for field in hints.columns),
            *(("--unit's field", field, scaled) for field in hints.units),
            *((f"--unit {f}", unit, _DIVISORS[scaled[f].form]) for f, unit in hints.units.items() if f in scaled),
        ):
            if value is not None and value not in allowed:
                raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
        return hints


class Column(NamedTuple):
    """One number a row. A word is its position among the field's words, and a date its ordinal."""

    values: np.ndarray
    blank: np.ndarray


class Schedule(NamedTuple):
    """A list of times a row, all joined end to end."""

    times: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    def padded(self, rows: np.ndarray, length: int) -> np.ndarray:
        places = np.arange(length)
        inside = places < self.counts[rows, None]
        return np.where(inside, self.times[np.where(inside, self.starts[rows, None] + places, 0)], np.inf)


def load_table(source: files.Source, fields: Fields, hints: Hints) -> files.Table:
    known = {*ranked_names(fields), *VAGUE_NAMES, *(split_unit(name)[0] for name in hints.columns.values() if name)}

    def score(row: Sequence[Any]) -> int:
        names = [cell for cell in row[: files.MAX_COLUMNS] if isinstance(cell, str) and len(cell) < 100]
        return len(known & {split_unit(each)[0] for name in names for each in (name, split_side(name)[1])})

    return files.load(source, score, hints.encoding, hints.sheet)


class Sheet:
    """Reads a table's fields. A bad cell marks its row in `outcomes`; an ambiguous one raises `InputError`."""

    def __init__(self, table: files.Table, fields: Fields, hints: Hints, origin: str | None = None) -> None:
        """`origin` names a value that comes from elsewhere than a file's row, such as a flag."""
        self.table, self.fields, self.hints, self.origin = table, fields, hints, origin
        self.size = len(table.frame)
        self.places = self._match_columns()
        self.today = np.full(self.size, np.nan)
        """Each row's valuation date, from which dates are counted."""
        self.outcomes = Outcomes(self.size)
        self.outcomes.reject(
            table.frame.index.isin(table.overlong) if table.overlong else [],
            Status.INVALID_INPUT,
            f"the row has more cells than the header; quote any cell that holds {table.separator!r}",
        )

    def __contains__(self, field: str) -> bool:
        return field in self.places

    @property
    def names(self) -> dict[str, Any]:
        """The column that holds each field."""
        return {field: self.table.frame.columns[place] for field, place in self.places.items()}

    def cells(self, field: str) -> Cells:
        return Cells.of(self.table.frame.iloc[:, self.places[field]])

    def column(self, field: str, default: Any = None, where: Any = True) -> Column:
        """The field's values. `default`, written like a cell, fills a missing column or blank cells, `where` it may."""
        if field in self:
            values, forms = self._read(field, self.cells(field))
            column = Column(values, forms == Form.BLANK)
        else:
            column = Column(np.broadcast_to(np.nan, self.size), np.broadcast_to(True, self.size))
        if default is None:
            return column
        fill = column.blank & where
        if self.size and not fill.any():
            log.warning(f"{flag(field)} is not used: it only fills blank cells, and no row needs it")
        return Column(np.where(fill, self.given(field, default), column.values), column.blank & ~fill)

    def given(self, field: str, value: Any, origin: str | None = None) -> np.ndarray:
        """For each row, a value that was given once for all of them."""
        if field == "date" and value == "today":
            value = datetime.date.today()
        table = files.Table(pd.DataFrame({field: pd.Series([value], dtype=object)}))
        one = Sheet(
            table, self.fields, dataclasses.replace(self.hints, columns={}, decimal=None), origin or flag(field)
        )
        days, rows = np.unique(self.today, return_inverse=True)
        values = []
        for day in days if self.fields[field].form == "time" else days[:1]:
            one.today[:] = day
            values.append(one.column(field).values[0])
            one.require_clean()
        return np.take(values, rows, mode="clip") if self.size else np.empty(0)

    def schedule(self, field: str) -> Schedule:
        if field not in self:
            return Schedule(np.empty(0), *np.zeros((2, self.size), np.int8))
        cells = self.cells(field).split(self.mark)
        times, forms = self._read(field, cells)
        counts = np.bincount(cells.rows[forms != Form.BLANK], minlength=self.size)
        too_long = f"{field} has more than the limit of {MAX_SCHEDULE:,} times"
        self.outcomes.reject(counts > MAX_SCHEDULE, Status.INVALID_INPUT, too_long)
        return Schedule(times[forms != Form.BLANK], np.cumsum(counts) - counts, counts)

    def may_have_dates(self) -> bool:
        """Whether some time is other than a small number or a period."""
        undated = r"(?i)^\W*\d{0,4}([.,]\d*)?(e-\d+| ?[dwmy]\w*)?$"
        return not all(matches(cells.text, undated).all() for cells in self._all_cells("time", "schedule"))

    def require(self, field: str, remedy: str = "") -> None:
        if field not in self:
            names = ", ".join(map(quoted, self.table.frame.columns[:30]))
            raise InputError(f"no {field} column among {names}; name it with --column {field}=NAME{remedy}")

    def require_clean(self) -> None:
        """For input in which no row can be left out."""
        for row in np.flatnonzero(self.outcomes.status)[:1]:
            where = self.origin or f"row {self.table.frame.index[row]}"
            raise InputError(f"{where}: {self.outcomes.reason[row]}")

    def report_columns(self) -> None:
        """Say which columns were taken for what, so that a misspelt name cannot pass unseen."""
        names = self.table.frame.columns
        renamed = [f"{quoted(names[i])} as {f}" for f, i in self.places.items() if squeeze(str(names[i])) != squeeze(f)]
        if renamed:
            log.info(f"read {', '.join(renamed)}")
        if unused := [quoted(name) for i, name in enumerate(names) if i not in self.places.values()]:
            log.info(f"passed through unread: {', '.join(unused[:30])}{', ...' * (len(unused) > 30)}")

    @functools.cached_property
    def mark(self) -> str:
        """The decimal mark, by the vote of the numbers that can be read in only one way."""
        if self.hints.decimal:
            return self.hints.decimal
        votes, unclear = {".": 0, ",": 0}, {}
        for cells in self._all_cells("number", "fraction", "time"):
            for mark, other in (".,", ",."):
                marked = cells.matching(rf"^[^.,/]*(\d[{other}]\d{{3}}[\d{other}]*)?[{mark}]\d+([eE].*|[^\d.,]*)$")
                if marked.any():
                    either = cells.matching(_THOUSANDS_OR_DECIMALS.format(mark))
                    votes[mark] += int(np.sum(marked & ~either))
                    if either.any() and mark not in unclear:
                        unclear[mark] = self._cite(cells, either)
        winner, loser = sorted(votes, key=lambda mark: -votes[mark])
        if not votes[winner] and self.table.separator != ";":
            unclear.pop(".", None)  # with no sign of a decimal comma anywhere, 1.125 is what it seems
        if unclear and votes[winner] <= 4 * votes[loser]:
            raise InputError(
                f"{unclear.popitem()[1]} may have decimals or thousands; "
                "name the decimal mark with --decimal . or --decimal ,"
            )
        return winner

    @functools.cached_property
    def date_order(self) -> str | None:
        """The one order of day and month that fits every date, or None if the order does not matter."""
        if self.hints.date_order:
            return self.hints.date_order
        fitting, unclear = {"dmy", "mdy", "ymd"}, None
        for cells in self._all_cells("date", "time", "schedule"):
            dated = cells.matching(r"^\D*\d\d?[-/.] ?\d\d?[-/.] ?\d|[^\x00-\x7f]")
            for text in cells.text.filter(dated).unique().to_pylist():
                if (days := date_readings(text)) and "any" not in days:
                    fitting &= set(days)
                    if unclear is None and len(set(days.values())) > 1:
                        unclear = self._cite(cells, np.asarray(cells.text) == text), days
        if unclear is None:
            return None
        if len(fitting) != 1:
            choices = (f"{datetime.date.fromordinal(day)} (--date-order {order})" for order, day in unclear[1].items())
            raise InputError(f"{unclear[0]} may be {' or '.join(choices)}")
        log.info(f"read dates as {min(fitting)}, the only order that fits them all")
        return min(fitting)

    def _all_cells(self, *forms: str) -> Iterator[Cells]:
        for field in self.places:
            if (form := self.fields[field].form) in forms:
                yield self.cells(field).split(self.mark) if form == "schedule" else self.cells(field)

    def _read(self, field: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        spec = self.fields[field]
        if spec.form == "word":
            values, forms = cells.read(functools.partial(self._read_word, field))
            expected = f"one of {', '.join(spec.words)}"
        elif spec.form in ("number", "fraction"):
            values, forms = cells.read(functools.partial(read_number, mark=self.mark), self.mark)
            expected = "a number"
            if spec.form == "number":
                if split_unit(cells.name)[1] == "percent":
                    raise InputError(f"column {quoted(cells.name)} holds percentages, but {field} must be an amount")
                forms[forms == Form.SCALED] = Form.UNREADABLE
        else:
            values, forms = cells.read(functools.partial(read_time, mark=self.mark, order=self.date_order), self.mark)
            large = np.flatnonzero((forms == Form.BARE) & (values >= 20_000))
            days = pd.Series(values[large]).map(functools.cache(day_of_number)).to_numpy(float)
            values[large[days > 0]], forms[large[days > 0]] = days[days > 0], Form.DATE
            expected = "a date" if spec.form == "date" else "a date or a number of years"
            if spec.form == "date":
                forms[(forms == Form.BARE) | (forms == Form.SCALED)] = Form.UNREADABLE
        if spec.form not in ("word", "date") and self.mark == ",":
            expected += " with a decimal comma"
        self._reject(cells, forms == Form.UNREADABLE, f"is not {expected}")
        values[forms == Form.UNREADABLE] = np.nan
        if spec.form in ("fraction", "time", "schedule"):
            values[forms == Form.BARE] /= self._divisor(field, cells, np.where(forms == Form.BARE, abs(values), 0))
        if spec.form in ("time", "schedule") and (dated := forms == Form.DATE).any():
            if np.isnan(self.today).all():
                raise InputError(
                    f"{self._cite(cells, dated)} is a date; "
                    "give the valuation date with --date YYYY-MM-DD or --date today"
                )
            values[dated] = (values[dated] - self.today[cells.rows[dated]]) / DAYS_A_YEAR
        return values, forms

    def _read_word(self, field: str, text: str) -> Reading:
        if (code := self.fields[field].code(text)) is not None:
            return code, Form.BARE
        form = read_number(text, ".")[1]
        return np.nan, form if form in (Form.BLANK, Form.UNAVAILABLE) else Form.UNREADABLE

    def _divisor(self, field: str, cells: Cells, sizes: np.ndarray) -> float:
        """What the column's bare numbers are divided by. Their sizes can cast doubt on a unit, but never set one."""
        form = self.fields[field].form.replace("schedule", "time")
        divisors = _DIVISORS[form]
        if unit := self.hints.units.get(field):
            return divisors[unit]
        doubtful, impossible = _DOUBTS.get(field, _DOUBTS[form])
        sizes = np.where(np.isfinite(sizes), sizes, 0)
        usual, *_, other = divisors
        settle = f"settle it with --unit {field}={other} or --unit {field}={usual}"
        if (unit := split_unit(cells.name)[1]) in divisors:
            if unit == "percent" and 0 < sizes.max(initial=0) < doubtful / 3:
                raise InputError(f"{self._cite(cells, sizes > 0)} is small for a percentage; {settle}")
            return divisors[unit]
        doubt = f"looks like {'a percentage' if other == 'percent' else 'days, not years'}; {settle}"
        suspect = sizes >= doubtful
        if 2 * np.count_nonzero(suspect) > np.count_nonzero(sizes):
            raise InputError(f"{self._cite(cells, suspect)} {doubt}")
        self._reject(cells, sizes >= impossible, doubt)
        if (kept := suspect & (sizes < impossible)).any():
            log.warning(f"{self._cite(cells, kept)} is taken as it stands ({counted(kept.sum(), 'cell')}) but {doubt}")
        return 1

    def _reject(self, cells: Cells, bad: np.ndarray, complaint: str) -> None:
        name = "" if self.origin else f"{cells.name} "
        reasons = [f"{name}{quoted(text)} {complaint}" for text in cells.text.filter(bad).to_pylist()]
        self.outcomes.reject(cells.rows[bad], Status.INVALID_INPUT, reasons)

    def _cite(self, cells: Cells, which: np.ndarray) -> str:
        """The place and the text of the first of these cells."""
        first = int(np.argmax(which))
        where = self.origin or f"row {self.table.frame.index[cells.rows[first]]}, column {quoted(cells.name)}"
        return f"{where}: {quoted(cells.text[first].as_py())}"

    def _match_columns(self) -> dict[str, int]:
        """Each field's position among the columns."""
        names, known = [str(name) for name in self.table.frame.columns], ranked_names(self.fields)
        chosen = {squeeze(name): field for field, name in self.hints.columns.items() if name}
        if absent := set(chosen) - set(map(squeeze, names)):
            wanted = self.hints.columns[chosen[absent.pop()]]
            raise InputError(f"--column: no column {wanted!r} among {', '.join(map(quoted, names[:30]))}")
        claims = collections.defaultdict(list)
        for place, name in enumerate(names):
            key = split_unit(name)[0]
            if squeeze(name) in chosen:
                claims[chosen[squeeze(name)]].append((0, place))
            elif claim := self._claim_by_content(place) if key in VAGUE_NAMES else known.get(key):
                rank, field = claim
                if field not in self.hints.columns and not (key in ("underlying", "stock") and self._is_text(place)):
                    claims[field].append((rank, place))
        places = {}
        for field, found in claims.items():
            best, *rivals = (place for rank, place in found if rank == min(found)[0])
            if rivals and self.size:
                raise InputError(
                    f"columns {quoted(names[best])} and {quoted(names[rivals[0]])} may both be the {field}; "
                    f"rename one, or choose with --column {field}=NAME"
                )
            places[field] = best
        return places

    def _sample(self, place: int) -> list[str]:
        return Cells.of(self.table.frame.iloc[:, place]).text.unique()[:100].to_pylist()

    def _claim_by_content(self, place: int) -> tuple[int, str] | None:
        sample = self._sample(place)
        fits = {field: sum(spec.code(text) is not None for text in sample) for field, spec in self.fields.items()}
        best = max(fits, key=fits.__getitem__)
        return (2, best) if fits[best] else (3, "kind") if not sample and "kind" in fits else None

    def _is_text(self, place: int) -> bool:
        return not any(read_number(text, mark)[1] == Form.BARE for text in self._sample(place) for mark in ".,")


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Names a second input in the errors that it causes."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(what) else f"{what}: {error}") from None
