"""Checks that the readings' stamps lie together."""

import numpy as np
import pandas as pd

from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.table import WHOLE_ROWS, BadCellsError

_LONGEST_LONE_GAP = np.timedelta64(366, "D")  # a few stamps further than this from the rest are taken for typos


def check_span(portions: list[TimedReadings]) -> None:
    """Refuses a stamp that lies more than a year from nearly all the others, because it must be a typing error."""
    instants = np.concatenate([portion.instants[portion.filled] for portion in portions])
    if not len(instants) or np.ptp(instants) <= _LONGEST_LONE_GAP:
        return
    days = np.unique(pd.unique(instants.astype("datetime64[D]")))
    for gap in np.flatnonzero(np.diff(days) > _LONGEST_LONE_GAP):
        days_before, days_after = gap + 1, len(days) - gap - 1
        if min(days_before, days_after) <= max(len(days) // 100, 1):
            stray = days[gap] if days_before < days_after else days[gap + 1]
            portion = next(portion for portion in portions if (portion.instants.astype("datetime64[D]") == stray).any())
            lines = portion.lines[portion.instants.astype("datetime64[D]") == stray]
            raise BadCellsError(
                f"Row {lines[0]} of {portion.table.name} is dated {stray}, years from the other readings. "
                "Mend or remove it.",
                portion.table.name,
                {WHOLE_ROWS: lines},
            )
