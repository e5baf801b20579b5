"""Schedules padded to a few lengths, so that one more dividend, date or knot needs no new program."""

from typing import TypeVar

import numpy as np

from jaxlat.contracts import Asian, Autocallable, Barrier, Bermudan, Convertible, Touch
from jaxlat.models import Curve, Dividends, LocalVol
from jaxlat.numerics import is_traced
from jaxlat.record import Record

R = TypeVar("R", bound=Record)
_SHORTEST = 8
_SCHEDULES: dict[type, list[str]] = {
    Asian: ["fixings"],
    Autocallable: ["dates trigger", "monitoring"],
    Barrier: ["monitoring"],
    Bermudan: ["times"],
    Convertible: ["coupon_times coupons", "call_times call_prices", "put_times put_prices"],
    Curve: ["times values"],
    Dividends: ["times cash proportional"],
    LocalVol: ["times vols"],
    Touch: ["monitoring"],
}
"""Each field that lists dates, followed by those that have an entry for each date."""


def padded(record: R) -> R:
    """The same contract or model, with dates that never come.

    A user's own class is left as it is, and so is a schedule that is being differentiated, whose padding would be too.
    """
    if not type(record).__module__.startswith("jaxlat."):
        return record
    fields = vars(record)
    changes: dict[str, object] = {name: padded(part) for name, part in fields.items() if isinstance(part, Record)}
    for schedule in _SCHEDULES.get(type(record), ()):
        given = {name: fields[name] for name in schedule.split() if fields[name] is not None}
        if not given or is_traced(given):
            continue
        (name, dates), *beside = given.items()
        places = np.arange(max(_SHORTEST, _next_length(count := dates.shape[-1])))
        # The last value of a curve holds for ever, whatever its date. Were that kept, it would become a knot.
        kept = count - isinstance(record, Curve | LocalVol)
        changes[name] = np.where(places < kept, dates.take(places, -1, mode="clip"), np.inf)
        changes |= {name: entries.take(places, -2 if name == "vols" else -1, mode="clip") for name, entries in beside}
    return record.with_fields(**changes) if changes else record


def _next_length(count: int) -> int:
    """8, 16 and 32, and from there, where padding costs more, four lengths to an octave."""
    step = 1 << max((count - 1).bit_length() - 3 * (count > 32), 0)
    return count + -count % step
