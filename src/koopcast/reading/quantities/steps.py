"""Checks on the span and the steps of the readings."""

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.errors import KoopcastError
from koopcast.reading.quantities.grid import TimedReadings
from koopcast.reading.quantities.spacing import STEADY_RUN
from koopcast.reading.table import Findings

_LONGEST_LONE_GAP = np.timedelta64(366, "D")


def check_span(portions: list[TimedReadings]) -> None:
    """A stamp that lies a year or more from nearly all the others is a slip of the pen."""
    instants = np.concatenate([portion.instants[portion.filled] for portion in portions])
    if not len(instants) or np.ptp(instants) <= _LONGEST_LONE_GAP:
        return
    days = np.unique(pd.unique(instants.astype("datetime64[D]")))
    for at in np.flatnonzero(np.diff(days) > _LONGEST_LONE_GAP):
        if min(at + 1, len(days) - at - 1) <= max(len(days) // 100, 1):
            stray = days[at] if at + 1 < len(days) - at - 1 else days[at + 1]
            portion = next(portion for portion in portions if (portion.instants.astype("datetime64[D]") == stray).any())
            line = portion.lines[(portion.instants.astype("datetime64[D]") == stray).argmax()]
            raise KoopcastError(
                f"Row {line} of {portion.table.name} is dated {stray}, years from the other readings. "
                "Mend or remove it."
            )


def check_mixed_steps(values: np.ndarray, step: np.timedelta64, is_energy: bool, findings: Findings) -> None:
    """A stretch at a longer step fits on the grid, where it would pass for gaps, and its energy for a short step's."""
    longer: set[int] = set()
    for series in np.flatnonzero(np.isnan(values).sum(axis=1) >= STEADY_RUN - 1)[:200]:
        gaps = np.diff(np.flatnonzero(~np.isnan(values[series])))
        starts = np.flatnonzero(np.diff(gaps, prepend=0))
        longer.update(gaps[starts][np.diff(starts, append=len(gaps)) >= STEADY_RUN - 1].tolist())
    if not longer - {1}:
        return
    fine, coarse = (describe(pd.Timedelta(step * count)) for count in (1, max(longer)))
    advice = f"set data.resample={coarse}"
    if step * max(longer) > np.timedelta64(1, "h"):
        advice = f"set data.resample={fine}, which leaves out the longer"
    if is_energy:
        raise KoopcastError(f"The readings are of energy at mixed steps, {fine} and {coarse}. To have one, {advice}.")
    findings.note(f"The steps are mixed: {fine} and {coarse}. To have one, {advice}.")
