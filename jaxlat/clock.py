"""Dates and timestamps as years from now, and vol curves that follow an exchange's hours."""

import dataclasses
import datetime
import functools
import zoneinfo
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlat.fields import to_numbers
from jaxlat.models import Curve
from jaxlat.numerics import namespace
from jaxlat.record import align

Moment = str | datetime.date | np.datetime64
_DAY = 86_400
_YEAR = 365 * _DAY
_LONGEST_CLOSURE = datetime.timedelta(days=31)
"""How far beyond a date the sessions are looked up, to be sure of finding one on each side."""


class _Sessions(NamedTuple):
    """An exchange's trading days. Times are in seconds since 1970, UTC."""

    days: np.ndarray
    closes: np.ndarray
    bells: np.ndarray
    """The times at which trading starts and stops, in turn."""


class _Exchange(NamedTuple):
    zone: datetime.tzinfo
    sessions: _Sessions
    first: datetime.date
    last: datetime.date
    """The days that the sessions cover: those asked for, as far as the exchange's holidays are recorded."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Clock:
    """Turns dates, timestamps and ISO strings into the years from `now` that contracts and models take.

    With a `calendar`, an exchange code such as "XNYS", a bare date means that day's close, or the last close before it
    if the exchange is shut, and a time without a zone is the exchange's. Without one a bare date means midnight, and
    times are in the zone of `now`.
    """

    now: Moment
    calendar: str | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.now) or _read(self.now) is None:  # type: ignore[arg-type]
            raise ValueError(f"now must be one date or timestamp, got {self.now!r:.80}")
        _ = self._zone  # so that an unknown calendar is reported at once

    def years(self, when: Moment | ArrayLike) -> np.ndarray:
        """Actual/365 years from now to each of `when`: negative for the past, and NaN for a missing date."""
        return (self._seconds(when) - self._seconds(self.now)) / _YEAR

    def vol(
        self, vol: ArrayLike, until: Moment, closed: float = 1.0, events: Mapping[Moment, float] | None = None
    ) -> Curve:
        """The vol curve of an asset that moves less while its market is shut, and more on the days of `events`.

        Args:
            vol: the implied vol to `until` without the events, and the curve's value beyond it.
            until: the latest expiry to be priced.
            closed: the variance of a closed hour, as a share of an open hour's. With no calendar, weekends are closed.
            events: for each date or time, the standard deviation of the log return that it adds. The variance is
                spread from the last close before the event to the first at or after it.
        """
        start, end = self._seconds(self.now), self._seconds(until)
        if np.ndim(end) or not end > start:
            raise ValueError(f"until must be one date or timestamp after now ({self.now}), got {until!r:.80}")
        if not 0 <= closed < np.inf:
            raise ValueError(f"closed is a share of an open hour's variance, and must not be negative: got {closed}")
        sessions = self._sessions(*(datetime.datetime.fromtimestamp(float(x), self._zone).date() for x in (start, end)))
        edges = np.unique(np.clip(np.concatenate([[start, end], sessions.bells, sessions.closes]), start, end))

        is_open = np.searchsorted(sessions.bells, edges[:-1], side="right") % 2 == 1
        activity = np.where(is_open, 1.0, closed)
        if not activity.any():
            raise ValueError(f"the market is shut from now to {until}, so with closed=0 there is no time for the vol")
        activity /= np.average(activity, weights=np.diff(edges))
        added = np.zeros_like(activity)
        for when, move in (events or {}).items():
            added += self._event_variance(when, move, sessions, edges)

        # Each knot costs a solver a period, so like stretches merge. A last one, of no length, holds for ever.
        activity, added = np.append(activity, 1), np.append(added, 0)
        ends = np.append((np.diff(activity) != 0) | (np.diff(added) != 0), True)
        times = (np.append(edges[1:], end)[ends] - start) / _YEAR
        return _curve(vol, times, activity[ends], added[ends])

    def _event_variance(self, when: Moment, move: float, sessions: _Sessions, edges: np.ndarray) -> np.ndarray:
        """The variance a year that an event adds between each pair of `edges`."""
        time = self._seconds(when, roll_forward=True)
        if np.isnan(time) or not 0 <= move <= 1:
            raise ValueError(f"an event needs a date and a move from 0 to 1 (write 5% as 0.05), got {when!r}: {move}")
        if not edges[0] < time <= edges[-1]:
            return np.zeros(len(edges) - 1)
        during = np.searchsorted(sessions.closes, edges[1:]) == np.searchsorted(sessions.closes, time)
        return during * move**2 * _YEAR / np.diff(edges)[during].sum()

    @functools.cached_property
    def _zone(self) -> datetime.tzinfo:
        now = _read(self.now)
        if self.calendar is None or now is None:
            return _with_clock_changes(getattr(now, "tzinfo", None) or datetime.UTC)
        return _exchange(self.calendar, *_years_around(now, now)).zone

    def _seconds(self, when: Moment | ArrayLike, roll_forward: bool = False) -> np.ndarray:
        """Seconds since 1970. A day without a session takes the close before it or, with `roll_forward`, after it."""
        given = np.asarray(when)
        cells = list(given.ravel())
        moments = {cell: _read(cell) for cell in set(cells)}
        days = [moment for moment in moments.values() if type(moment) is datetime.date]
        sessions = self._sessions(min(days), max(days)) if days and self.calendar is not None else None

        def seconds(moment: datetime.date | None) -> float:
            if moment is None:
                return np.nan
            if isinstance(moment, datetime.datetime):
                return moment.replace(tzinfo=moment.tzinfo or self._zone).timestamp()
            if sessions is None:
                return self._midnight(moment)
            day = np.datetime64(moment)
            index = np.searchsorted(sessions.days, day) if roll_forward else np.sum(sessions.days <= day) - 1
            if not 0 <= index < len(sessions.days):
                side = "after" if roll_forward else "before"
                raise ValueError(f"the calendar {self.calendar} records no session on or {side} {moment}")
            return sessions.closes[index]

        known = {cell: seconds(moment) for cell, moment in moments.items()}
        return np.array([known[cell] for cell in cells], float).reshape(given.shape)[()]

    def _midnight(self, day: datetime.date) -> float:
        return datetime.datetime.combine(day, datetime.time(), self._zone).timestamp()

    def _sessions(self, first: datetime.date, last: datetime.date) -> _Sessions:
        """Sessions that span both dates. With no calendar, every weekday is open from midnight to midnight."""
        if self.calendar is not None:
            exchange = _exchange(self.calendar, *_years_around(first, last))
            if first < exchange.first or last > exchange.last:
                limit = f"back to {exchange.first}" if first < exchange.first else f"up to {exchange.last}"
                raise ValueError(
                    f"the calendar {self.calendar} is recorded only {limit}; beyond that, give times of day with the "
                    "dates, or use no calendar"
                )
            return exchange.sessions
        days = np.arange(np.datetime64(first - _LONGEST_CLOSURE), np.datetime64(last + _LONGEST_CLOSURE))
        midnights = np.array([self._midnight(day) for day in days.tolist()])
        return _Sessions(days, midnights, midnights[np.diff(np.is_busday(days), prepend=False)])


def _curve(vol: ArrayLike, times: np.ndarray, activity: np.ndarray, added: np.ndarray) -> Curve:
    """The curve whose variance a year is vol**2 * activity + added, for each of an array of vols."""
    given = to_numbers("vol", vol)
    xp = namespace(given)
    usual, scale, extra = align(xp.asarray(given)[..., None], xp.sqrt(activity), xp.asarray(added))
    with_events = xp.sqrt((usual * scale) ** 2 + xp.where(extra > 0, extra, 1))
    return Curve(times=times, values=xp.where((extra > 0) & (usual >= 0), with_events, usual * scale))


def _read(cell: object) -> datetime.date | None:
    """A bare date, a timestamp or None. NumPy and pandas hold a bare date as a midnight with no zone."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if cell is None or _is_missing(cell):
        return None
    if isinstance(cell, str):
        for kind in (datetime.date, datetime.datetime):
            try:
                return kind.fromisoformat(cell.strip())
            except ValueError:
                continue
        raise ValueError(f"{str(cell)!r:.80} is not an ISO date or timestamp, such as 2025-06-20 or 2025-06-20T15:30")
    if isinstance(cell, datetime.datetime):
        plain = datetime.datetime.combine(cell.date(), cell.timetz())  # pandas' own refuses some local times
        return cell.date() if cell.tzinfo is None and cell.time() == datetime.time() else plain
    if isinstance(cell, datetime.date):
        return cell
    raise TypeError(f"expected a date, a timestamp or an ISO string, got {cell!r:.80}")


def _is_missing(cell: object) -> bool:
    """NaN and NaT differ from themselves, and pandas' NA will not say."""
    differs = cell != cell
    return not isinstance(differs, bool | np.bool_) or bool(differs)


def _with_clock_changes(zone: datetime.tzinfo) -> datetime.tzinfo:
    """A zone of pytz, which pandas 2 uses, holds the offset of one moment. Its name gives those of all."""
    name = getattr(zone, "zone", None)
    return zoneinfo.ZoneInfo(name) if name else zone


def _years_around(first: datetime.date, last: datetime.date) -> tuple[int, int]:
    return (first - _LONGEST_CLOSURE).year, (last + _LONGEST_CLOSURE).year


@functools.lru_cache(maxsize=32)
def _exchange(code: str, first_year: int, last_year: int) -> _Exchange:
    """An exchange's time zone, and its sessions in these years."""
    try:
        import exchange_calendars
    except ImportError:
        raise ImportError("a calendar needs the exchange_calendars package: pip install 'jaxlat[calendars]'") from None
    if code not in exchange_calendars.get_calendar_names():
        raise ValueError(
            f"calendar must be an exchange's code, such as 'XNYS', 'XLON' or 'XEUR', got {code!r:.80}; "
            "exchange_calendars.get_calendar_names() lists them"
        )
    first, last = datetime.date(first_year, 1, 1), datetime.date(last_year, 12, 31)
    try:
        calendar = exchange_calendars.get_calendar(code, start=str(first), end=str(last))
    except ValueError:  # some of these years are not recorded; only a calendar can say which
        calendar = exchange_calendars.get_calendar(code)
        earliest, latest = calendar.bound_min(), calendar.bound_max()
        first, last = max(first, earliest.date()) if earliest else first, min(last, latest.date()) if latest else last
        if first < last:
            calendar = exchange_calendars.get_calendar(code, start=str(first), end=str(last))
    times = calendar.schedule[["open", "break_start", "break_end", "close"]]
    bells = np.stack([times[name].dt.tz_localize(None).to_numpy("datetime64[s]") for name in times], axis=1)
    days = calendar.sessions.to_numpy("datetime64[D]")
    sessions = _Sessions(days, bells[:, -1].astype(float), np.sort(bells[~np.isnat(bells)]).astype(float))
    return _Exchange(_with_clock_changes(calendar.tz), sessions, first, last)
