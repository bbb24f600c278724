"""Why does a day's forecast differ from the last like day, and from the forecast before? By the change in each part."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import hours_per_reading
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.questions.focus import FocusDay
from koopcast.questions.parts import WHOLE, Parts

LIKE_DAY, PREVIOUS = "like day", "previous forecast"
NEW_MODEL = "new model"  # the only part of a difference between two models, whose own parts cannot be compared
COLUMNS = ["series", "date", "against", "reference", "part", "energy", "percent"]
_ROUNDING = 1e-7  # a change below this share of the load is left out
_LEAST_SHARE_KNOWN = 0.75  # of a day's steps, for a comparison


class Previous(NamedTuple):
    """An earlier forecast, on the series and the leads of today's. It is NaN where it has no value."""

    issued: pd.Timestamp
    parts: Parts

    @classmethod
    def from_table(cls, issued: pd.Timestamp, table: pd.DataFrame, ahead: LoadData) -> Self:
        """`table` has the columns of parts.csv, with datetimes."""
        rows = pd.Index(ahead.series).get_indexer(table["series"])
        leads = ahead.timestamps.get_indexer(pd.DatetimeIndex(table["timestamp"]))
        codes, names = pd.factorize(table["part"])
        is_here, values = (rows >= 0) & (leads >= 0), np.full((*ahead.values.shape, len(names)), np.nan)
        values[rows[is_here], leads[is_here]] = 0
        values[rows[is_here], leads[is_here], codes[is_here]] = table["value"].to_numpy()[is_here]
        return cls(issued, dict(zip(names, np.moveaxis(values, -1, 0), strict=True)))


class Difference(NamedTuple):
    """How one series' focus day differs from something that it is compared with."""

    changes: dict[str, float]  # by part, summed over the day's steps
    size: float  # the sum of the other's absolute load over the same steps

    def percent(self, change: float) -> float:
        return 100 * change / self.size if self.size else np.nan


def differences(parts: Parts, past: int, day: FocusDay, previous: Parts | None) -> dict[str, Difference]:
    """By what one series is compared with. Its `parts` [step] start `past` steps before the origin."""
    now = {name: values[past:][day.leads] for name, values in parts.items()}
    others = {LIKE_DAY: {name: values[past + day.like_leads] for name, values in parts.items()}}
    if previous:
        others[PREVIOUS] = {name: values[day.leads] for name, values in previous.items()}
    return {against: found for against, then in others.items() if (found := _difference(now, then))}


def differences_table(
    forecast: Distribution, parts: Parts, focus: list[FocusDay], previous: Previous | None
) -> pd.DataFrame:
    """The table of differences.csv, from the active series' `parts`, which reach back to their like days."""
    ahead, rows = forecast.ahead, []
    past, hours = next(iter(parts.values())).shape[1] - forecast.window.horizon, hours_per_reading(ahead)
    issued = {place: place.iso(pd.DatetimeIndex([previous.issued]))[0] for place in set(ahead.places) if previous}
    for position, row in enumerate(forecast.active.tolist()):
        day, before = focus[row], row_of(previous.parts, row) if previous else None
        for against, found in differences(row_of(parts, position), past, day, before).items():
            reference = f"{day.like_date:%Y-%m-%d}" if against == LIKE_DAY else issued[ahead.places[row]]
            labels = ahead.series[row], f"{day.date:%Y-%m-%d}", against, reference
            rows += [[*labels, part, hours * change, found.percent(change)] for part, change in found.changes.items()]
    return pd.DataFrame(rows, columns=COLUMNS)


def row_of(parts: Parts, row: int) -> Parts:
    return {name: values[row] for name, values in parts.items()}


def _difference(now: Parts, then: Parts) -> Difference | None:
    """Over the steps that both have; None if those are too few."""
    total = np.sum(list(then.values()), axis=0)
    if (known := ~np.isnan(total)).mean() < _LEAST_SHARE_KNOWN:
        return None
    sums, before = ({name: float(values[known].sum()) for name, values in one.items()} for one in (now, then))
    size, changes = (
        float(np.abs(total[known]).sum()),
        {name: sums.get(name, 0) - before.get(name, 0) for name in sums | before},
    )
    changes = {name: change for name, change in changes.items() if abs(change) > _ROUNDING * size}
    if NEW_MODEL in before or bool(sums.get(WHOLE)) != bool(before.get(WHOLE)) or not changes:
        changes = {NEW_MODEL if NEW_MODEL in before else WHOLE: sum(changes.values(), 0.0)}
    return Difference(changes, size)
