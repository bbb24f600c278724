"""Turns a weather service's reports into one value for each time: flags, double reports and running sums."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.reading.covariates.running_sums import hourly_gains
from koopcast.reading.covariates.stations import MOST_REPEATS
from koopcast.reading.table import Findings, Table
from koopcast.reading.time.combine_columns import TimedTable
from koopcast.reading.time.parse_column import StampReader
from koopcast.weather import variables

_FLAGGED = r"M{1,2}|-?[\d.]+[sV*]"  # missing, suspect or variable


class Reports(NamedTuple):
    """One variable's values, in order of group and time. Each array is [report]."""

    times: np.ndarray
    groups: np.ndarray
    values: np.ndarray
    lines: np.ndarray


def without_flags(table: Table, headers: Collection[str], findings: Findings) -> Table:
    """Blanks the cells that a weather service marks as missing or suspect. A trace of rain becomes zero."""
    for header in (header for header in headers if isinstance(table.cells[header].dtype, pd.StringDtype)):
        column = table.cells[header].str.strip()
        if (is_flagged := column.str.fullmatch(_FLAGGED).fillna(False)).any():
            findings.note(f"Cells such as {column[is_flagged].iloc[0]!r} in {header!r} are flagged, and count as gaps.")
        if is_flagged.any() or (column == "T").any():
            table = replace(table, cells=table.cells.assign(**{header: column.mask(is_flagged, "").replace("T", "0")}))
    return table


def values_to_use(reports: Reports, timed: TimedTable, header: str, reader: StampReader) -> tuple[np.ndarray, bool]:
    """The values to use in place of those reported, and whether the reported ones were running sums."""
    values = _averaged(reports, timed, header, reader.findings)
    may_be_summed = variables.is_interval_mean(header) and reader.settings.inferences.examine_weather
    if not may_be_summed or (gains := hourly_gains(reports.times, reports.groups, values)) is None:
        return values, False
    reader.findings.note_inference(f"{header!r} is a running sum, so its gain in each hour is used.")
    return gains, True


def _averaged(reports: Reports, timed: TimedTable, header: str, findings: Findings) -> np.ndarray:
    """Gives two reports for one time their mean. If many times have two, they are separate records, and refused."""
    times, groups, values, lines = reports
    is_repeat = (np.diff(times) == 0) & (np.diff(groups) == 0)
    if not (clashes := is_repeat & (np.diff(values) != 0)).any():
        return values
    if clashes.mean() > MOST_REPEATS:
        first, second = sorted(lines[clashes.argmax() :][:2])
        stamp = " ".join(map(str, timed.table.cells.loc[[first], timed.columns].iloc[0]))
        raise KoopcastError(
            f"{timed.table.name} has two values of {header!r} for {stamp}, in rows {first} and {second}, and for "
            f"{clashes.sum() - 1:,} other times. Tell them apart with data.weather_station, or with a column named "
            "issued or member."
        )
    findings.note(f"{clashes.sum():,} time(s) have two different reports of {header!r}. Their mean is used.")
    distinct_time = np.append(0, np.cumsum(~is_repeat))
    return (np.bincount(distinct_time, values) / np.bincount(distinct_time))[distinct_time]
