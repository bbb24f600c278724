"""Australia's NEM12: interval readings by connection point (NMI) and channel, on market time."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from aemo_mdff_reader import parse_events, parse_to_columns

from koopcast.data import limits, units
from koopcast.errors import KoopcastError, listing
from koopcast.reading.table import Findings, NoRowsError, Table

_MARKET_TIME = "Etc/GMT-10"  # all year, in every state
_FLOWS = {"E": "import", "B": "export"}  # by a channel's first letter
_NOT_MEASURED = ("N", "E")  # the quality flags for null data and for forward estimates
_SUBSTITUTED = ("S", "F")  # the quality flags for readings that the provider replaced afterwards
_CHANNEL, _DAY, _QUALITY = "200", "300", "400"  # the first cell of each kind of row
_MINUTES_CELL = 8  # the position of the interval length in a channel's row

Rows = list[list[str]]


def nem12_table(name: str, text: str, findings: Findings) -> Table:
    """A table with a column for each channel, and the columns `import` and `export`, which are sums of channels."""
    parts = []
    for line, rows in _channels(name, text):
        try:
            parts.append(_readings(rows))
        except (ValueError, LookupError, ZeroDivisionError) as error:
            raise KoopcastError(
                f"Cannot read the NEM12 channel that starts in row {line} of {name}: {error}. Download it again."
            ) from None
    if not parts:
        raise NoRowsError(name)
    # A day that is sent again replaces the whole of the earlier version, because its step may differ.
    readings = pd.concat(parts, ignore_index=True)
    days = readings.sort_values(["updated", "version"], na_position="first").groupby(["series", "channel", "date"])
    readings = readings[readings["version"] == days["version"].transform("last").sort_index()].copy()
    readings.loc[readings["quality"].isin(_NOT_MEASURED), "value"] = np.nan
    _note_quality(readings[readings["channel"].str[:1] == "E"], findings)
    column_units = _to_one_unit(readings)
    columns = {channel: _summed(rows) for channel, rows in readings.groupby("channel")}
    for letter, flow in _FLOWS.items():
        if channels := [channel for channel in column_units if channel[:1] == letter]:
            columns[flow] = _summed(readings[readings["channel"].isin(channels)])
            column_units[flow] = column_units[channels[0]]
    if "import" in columns:
        added = [channel for channel in column_units if channel[:1] == "E"]
        findings.note(f"NEM12's import is the sum of its channels {listing(added)}. Its clock is UTC+10 all year.")
    frame = pd.DataFrame(columns).reset_index()
    frame["timestamp"] = frame["timestamp"].dt.tz_localize(_MARKET_TIME)
    findings.facts["Format"] = "NEM12"
    return Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), load_column="import", units=column_units)


def _channels(name: str, text: str) -> Iterator[tuple[int, Rows]]:
    """For each channel that has readings: the row number at which it starts, and its rows.

    Several files may have been joined into one. Each day's row is padded for any fields that it lacks, and its row
    number is added as the last cell.
    """
    separator = max(",;\t", key=text[:4096].count)
    found: list[tuple[int, Rows]] = []
    cells = 0
    try:
        for line, row in enumerate(csv.reader(io.StringIO(text, newline=""), delimiter=separator), 1):
            row = [cell.strip().replace(",", ".") for cell in row] or [""]
            if row[0] == _CHANNEL:
                found.append((line, [row]))
            elif row[0] in (_DAY, _QUALITY) and found:
                found[-1][1].append([*row, *[""] * 5, str(line)])
            elif row[0] not in ("100", "500", "900") and any(row):
                raise KoopcastError(
                    f"Row {line} of {name} is not a row of NEM12, or has no channel. Download it again."
                )
            limits.check_size(name, cells := cells + len(row), limits.MOST_CELLS, "cells")
    except csv.Error as error:
        raise KoopcastError(f"Cannot read {name} as NEM12: {error}.") from None
    return ((line, rows) for line, rows in found if len(rows) > 1)


def _readings(rows: Rows) -> pd.DataFrame:
    """One channel's readings, one in each row. `version` is the row number of the reading's day in the file."""
    per_day = 1440 // int(rows[0][_MINUTES_CELL])
    starts = [position for position, row in enumerate(rows) if row[0] == _DAY]
    for row in (rows[position] for position in starts):
        if not re.fullmatch(r"[A-Za-z]\d*", "".join(row[2 + per_day : 3 + per_day])):
            raise ValueError(f"the day {row[1]} does not have {per_day} readings and then a quality flag")
        row[2 : 2 + per_day] = [cell or "nan" for cell in row[2 : 2 + per_day]]  # the library takes a blank for zero
        # A spreadsheet turns the time of an update into a number like 2.02405E+13, which cannot be parsed.
        row[5 + per_day : 7 + per_day] = ["" if "E+" in cell else cell for cell in row[5 + per_day : 7 + per_day]]
    parsed = parse_to_columns(rows)
    quality = np.array(parsed["Quality"], dtype="U1").reshape(-1, per_day)
    for day, (first, stop) in enumerate(zip(starts, [*starts[1:], len(rows)], strict=True)):
        for event in parse_events([rows[0], *rows[first:stop]]) if stop - first > 1 else ():
            quality[day, event.start_interval - 1 : event.end_interval] = event.quality_method[:1]
    dates, updated = (
        pd.DatetimeIndex(parsed[key][::per_day]).repeat(per_day) for key in ("IntervalDate", "UpdateDatetime")
    )
    minutes = 1440 // per_day
    return pd.DataFrame(
        {
            "series": parsed["NMI"][0],
            "channel": parsed["Suffix"][0].upper(),
            "unit": units.unit_in(parsed["UOM"][0]) or parsed["UOM"][0],
            "date": dates,
            "minutes": minutes,
            "minute": np.tile(np.arange(per_day) * minutes, len(starts)),
            "updated": updated,
            "version": np.repeat([int(rows[position][-1]) for position in starts], per_day),
            "value": parsed["Value"],
            "quality": np.char.upper(quality.ravel()),
        }
    )


def _note_quality(readings: pd.DataFrame, findings: Findings) -> None:
    if count := readings["quality"].isin(_NOT_MEASURED).sum():
        findings.note(f"{count:,} reading(s) are flagged as null or estimated, and count as gaps.")
    if count := readings["quality"].isin(_SUBSTITUTED).sum():
        findings.note(f"{count:,} reading(s) are the provider's substitutes, and are kept.")


def _to_one_unit(readings: pd.DataFrame) -> dict[str, str]:
    """Converts energy, and power, to the first such unit in the file, in place. Returns each channel's unit."""
    first_units: dict[str | None, str] = {}
    for unit in filter(units.unit_in, readings["unit"].unique().tolist()):
        first, rows = first_units.setdefault(units.measure_of(unit), unit), readings["unit"] == unit
        readings.loc[rows, "value"] *= units.size(unit) / units.size(first)
        readings.loc[rows, "unit"] = first
    return readings.groupby("channel")["unit"].first().to_dict()


def _summed(readings: pd.DataFrame) -> pd.Series:
    """The sum of the channels by series and time, at each day's longest step. A gap in any channel stays a gap."""
    longest = readings.groupby(["series", "date"])["minutes"].transform("max")
    starts = readings["date"] + pd.to_timedelta(readings["minute"] // longest * longest, unit="min")
    groups = readings["value"].groupby([readings["series"], starts.rename("timestamp")])
    sums = groups.sum().where(groups.count() == groups.size()).round(9)
    # A day that is missing within a channel's span is a gap in the sum too.
    for (series, _), dates in readings.groupby(["series", "channel"])["date"]:
        if len(lacking := pd.date_range(dates.min(), dates.max()).difference(pd.Index(dates.unique()))):
            names, times = (sums.index.get_level_values(level) for level in (0, 1))
            sums[(names == series) & pd.DatetimeIndex(times).normalize().isin(lacking)] = np.nan
    return sums
