"""Checks on the span and the steps of the readings."""

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.errors import KoopcastError
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.quantities.spacing import STEADY_RUN
from koopcast.reading.table import WHOLE_ROWS, BadCellsError, Findings

_LONGEST_LONE_GAP = np.timedelta64(366, "D")  # a few stamps further than this from the rest are taken for typos
_MOST_SERIES_CHECKED = 200  # for mixed steps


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


def check_mixed_steps(values: np.ndarray, step: np.timedelta64, is_energy: bool, findings: Findings) -> None:
    """Notes a stretch of readings at a longer step, or refuses it if the readings are energy.

    Such a stretch fits on the grid, but it would look like gaps, and each reading would be taken for the energy of one
    short step. `values` is [series, time].
    """
    steady_gaps: set[int] = set()
    for series in np.flatnonzero(np.isnan(values).sum(axis=1) >= STEADY_RUN - 1)[:_MOST_SERIES_CHECKED]:
        gaps = np.diff(np.flatnonzero(~np.isnan(values[series])))
        starts = np.flatnonzero(np.diff(gaps, prepend=0))
        steady_gaps.update(gaps[starts][np.diff(starts, append=len(gaps)) >= STEADY_RUN - 1].tolist())
    if not steady_gaps - {1}:
        return
    fine, coarse = (describe(pd.Timedelta(step * count)) for count in (1, max(steady_gaps)))
    advice = f"set data.resample={coarse}"
    if step * max(steady_gaps) > np.timedelta64(1, "h"):
        advice = f"set data.resample={fine}, which leaves out the longer"
    if is_energy:
        raise KoopcastError(f"The readings are of energy at mixed steps, {fine} and {coarse}. To have one, {advice}.")
    findings.note(f"The steps are mixed: {fine} and {coarse}. To have one, {advice}.")
