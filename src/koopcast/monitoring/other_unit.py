"""Keeps readings in another unit out of a model's history, series by series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data.base_load import base_values
from koopcast.data.events import EXCLUDE
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.data.load_data import LoadData
from koopcast.errors import listing
from koopcast.monitoring.outages import exclusion_lines
from koopcast.monitoring.scale_changes import may_have_changed, scale_change

_BEFORE_ANY_READING = "1980-01-01"  # the suggested exclusion starts here, to cover any longer history in a later fit


class OffScale(NamedTuple):
    rest: LoadData  # the new data, with the model's own readings or blanks in place of those that are off scale
    finding: str
    advice: str
    reasons: dict[str, str]  # by series
    is_everything: bool  # no new reading is left


def off_scale(held: LoadData, new: LoadData, first: int, largest: dict[str, float]) -> OffScale | None:
    """Finds the readings of `new`, from row `first` on, that are in another unit than those of `held`.

    `held` lies on the same grid, and has the events and adjustments that are now in force. `largest` is each series'
    largest load in the fit. Excluded readings are ignored in both, so a user accepts a real change by excluding the
    readings before it.
    """
    old = held.laid_on(new)
    is_new = ~np.isnan(new.values) & (new.values != old) & (np.arange(new.steps.size) >= first)
    if not is_new.any():
        return None
    judged = np.where(is_new, _comparable(replace(new, **held.side_tables)), np.nan)
    comparable = replace(held, values=_comparable(held))
    earlier = comparable.laid_on(replace(held, series=new.series))
    is_changed, changes = np.zeros(judged.shape, dtype=bool), {}
    for row in np.flatnonzero(may_have_changed(earlier, judged)).tolist():
        if change := scale_change(earlier[row], judged[row], new.day, largest.get(new.series[row], 0)):
            is_changed[row], changes[row] = change.is_changed, (int(change.is_changed.argmax()), change.factor)
    if not changes:
        return None

    def described(row: int) -> str:
        start, factor = changes[row]
        size = f"{factor:,.0f} times" if factor > 1 else f"1/{1 / factor:,.0f} of"
        since = new.places[row].iso(pd.DatetimeIndex([new.instant(start)]))[0]
        return f"{is_changed[row].sum():,} reading(s) from {since} on are about {size} the model's"

    row, names = next(iter(changes)), [new.series[row] for row in changes]
    others = f", and {listing(names[1:], 5)} changed scale too" if len(names) > 1 else ""
    before = pd.DatetimeIndex([pd.Timestamp(_BEFORE_ANY_READING, tz=new.start.tz), new.instant(changes[row][0])])
    return OffScale(
        replace(new, values=np.where(is_changed, old, new.values)),
        f"in {names[0]!r}, {described(row)}{others}",
        "If their unit has changed, convert them and give them again. If the load has really changed, exclude the "
        "earlier readings: give the new ones again, with this row in data.events. The series then gets a fallback, "
        f"until you train again on {describe(SHORTEST_HISTORY)} of them.\n{exclusion_lines(new, row, before)}",
        {new.series[row]: f"{described(row)}, and are set aside" for row in changes},
        not (is_new & ~is_changed & (new.values != 0)).any() and len(changes) == is_new.any(axis=1).sum(),
    )


def _comparable(load: LoadData) -> np.ndarray:
    """The values of the base load, with gaps where readings are excluded."""
    values = np.where(load.during(EXCLUDE), np.nan, load.values)
    return values if (effects := load.effects_of_adjustments()) is None else base_values(values, effects)
