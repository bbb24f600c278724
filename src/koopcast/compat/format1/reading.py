"""The reading that a format-1 model learned from, and so must go on getting.

It takes every column of numbers as it stands, and averages rows whatever they measure. `ReadSettings.literal` asks for
it. A step that it leaves out clears `Findings.is_literal`, so that the data is read twice only where that matters.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.errors import warn
from koopcast.reading import lone_series
from koopcast.reading.quantities.grid import Grid, TimedReadings, lay_out
from koopcast.reading.quantities.resample import Intervals, row_means, too_short
from koopcast.reading.table import Findings

_UNIT = re.compile(r"(?<![a-z])([kmg])w(h?)(?![a-z])", re.IGNORECASE)


def read_for_format_1(
    read: Callable[[dict[str, Any]], LoadData], remembered: dict[str, Any], series: Sequence[str]
) -> LoadData:
    load = _as_it_was_read(lone_series.named_for_model(read(remembered | {"of_format_1": True}), series))
    lone_series.check_belongs_to_model(load, series)
    return load


def _as_it_was_read(load: LoadData) -> LoadData:
    """With a warning if today's reading differs."""
    if load.read_literally is None:
        return load
    literal = load.read_literally()
    is_same = (literal.series, literal.start, literal.is_energy) == (load.series, load.start, load.is_energy) and all(
        np.allclose(one.values, other.laid_on(one), equal_nan=True) for one, other in ((load, literal), (literal, load))
    )
    if not is_same:
        warn(
            "This model learned from an earlier koopcast's reading of such data, which took each column as it stood "
            "and averaged its rows. It gets that reading again, though it may be wrong. Refit it to get today's: "
            + load.notes[0]
        )
    return literal


def unit_in(header: str) -> str | None:
    found = _UNIT.search(header)
    return found and f"{found[1].upper().replace('K', 'k')}W{found[2].lower()}"


def resampled(
    portions: list[TimedReadings], step: np.timedelta64, intervals: Intervals, is_later: bool, findings: Findings
) -> Grid:
    if intervals.step < step:
        raise too_short(intervals.step, step)
    grid = lay_out([row_means(portion, intervals) for portion in portions], intervals.step, findings)
    loaded = np.concatenate([portion.instants[~np.isnan(portion.load).all(axis=1)] for portion in portions])
    column, into = divmod(loaded.max() - grid.start, grid.step)
    if np.timedelta64(0) < into < grid.step - step or (not into and step < grid.step):
        grid.values[:, column] = np.nan
    if is_later and loaded.min() - grid.start >= step:
        grid.values[:, 0] = np.nan
    return grid
