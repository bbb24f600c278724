"""Reads the `start`, `end` and `series` columns that the tables of events and of adjustments share."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from koopcast.data.adjustments import NO_END
from koopcast.data.load_data import LoadData
from koopcast.data.names import folded
from koopcast.errors import KoopcastError
from koopcast.reading import cells, headers
from koopcast.reading.formats.sources import AnySource, open_tables
from koopcast.reading.provenance import provenance_of
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.parse_column import StampReader, distinct, plain_numbers, split_stamps

_EARLIEST_AND_LATEST = np.array(["1800", NO_END], "datetime64[s]")  # dates outside these years are clipped


def filled_tables(source: AnySource, settings: ReadSettings) -> list[Table]:
    """The tables at `source`, without blank rows, repeated headers, or notes and totals at the end."""
    tables = []
    for table in open_tables(source, settings, Findings(), may_be_empty=True):
        texts = [cells.as_text(column) for _, column in table.cells.items()]
        filled = np.sum([pc.utf8_length(column).to_numpy() > 0 for column in texts], axis=0)
        is_header = [
            pc.equal(column, header).to_numpy(False) for header, column in zip(table.cells, texts, strict=True)
        ]
        is_kept = filled > np.sum(is_header, axis=0)
        for row in np.flatnonzero(is_kept)[::-1]:
            first, has_times = texts[0][row].as_py(), table.optional_column("start") == table.cells.columns[0]
            is_note = filled[row] == 1 < len(texts) and first and not cells.is_date(first)
            if not (is_note or (has_times and headers.says_summary(first))):
                break
            is_kept[row] = False
        tables.append(replace(table, cells=table.cells[is_kept]))
    return [table for table in tables if len(table.cells)]


def date_settings(read_settings: dict[str, Any]) -> ReadSettings:
    """How dates are written, going by the load's settings."""
    settings: dict[str, Any] = {key: read_settings.get(key) for key in ("timezone", "dates", "usual_dates")}
    return ReadSettings(**settings)


def starts_and_ends(
    table: Table,
    settings: ReadSettings,
    load: LoadData,
    key: str,
    name_of_row: Callable[[int], str],
    may_be_endless: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's start, and the time at which it has ended, as Timestamps. An end that is a date includes that day.

    `key` and `name_of_row` are for messages. With `may_be_endless`, an empty end means `NO_END`.
    """
    starts, ends = (_without_serial_days(table.cells[table.column(name, key)]) for name in ("start", "end"))
    is_endless = np.zeros(len(starts), dtype=bool)
    if may_be_endless:
        is_endless = np.array([cells.is_missing(text) for text in cells.as_text(ends).to_pylist()], dtype=bool)
        ends = starts if is_endless.all() else ends.mask(is_endless, ends[~is_endless].iloc[0])
    columns, zoned = [starts, ends], load.start.tz is not None

    def dates() -> list[str]:
        return [date for column in columns for date in distinct(split_stamps(cells.as_text(column))[0])[0]]

    reader = StampReader(settings, Findings(), dates)
    (firsts, has_offset), (lasts, end_has_offset) = (_times(table, column, reader, key) for column in columns)
    is_date = _are_dates(columns)
    stops = np.where(is_endless, _EARLIEST_AND_LATEST[1], lasts + is_date * np.timedelta64(1, "D"))
    if (is_mixed := ((has_offset != end_has_offset) & ~is_endless) | (has_offset & (not zoned))).any():
        fix = "Give both an offset, or neither" if zoned else "Leave offsets out, or set data.timezone"
        where = table.where(is_mixed.argmax())
        raise KoopcastError(f"{key}: the times in {where} cannot be compared with the load's. {fix}.")
    if (is_reversed := (stops < firsts) | (is_date & (stops == firsts))).any():
        row = int(is_reversed.argmax())
        first, last = _stamps(np.array([firsts[row], lasts[row]]), has_offset[[row, row]])
        raise KoopcastError(
            f"{key}: {name_of_row(row)} in {table.where(row)} ends at {last}, before it starts at {first}. "
            "Swap the two, or mend the wrong one."
        )
    return _stamps(firsts, has_offset), _stamps(np.maximum(stops, firsts + np.timedelta64(1, "s")), has_offset)


def series_of_rows(table: Table, others: list[str], load: LoadData) -> list[str]:
    """Each row's series, or "" for all series. The column is headed `series`, or holds the series' names."""
    columns = {name: cells.as_text(table.cells[name]).to_pylist() for name in others}
    named = [name for name in others if folded(name) == "series"]
    id_column = provenance_of(load).findings.settings.get("series")
    named += [name for name in others if set(columns[name]) & set(load.series) or name == id_column]
    return columns[named[0]] if named else [""] * len(table.cells)


def _without_serial_days(column: pd.Series) -> pd.Series:
    """Turns a spreadsheet's day numbers, such as 45306.75, into datetimes."""
    texts = [] if pd.api.types.is_datetime64_any_dtype(column) else cells.sample(column)
    if not (texts and all(re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text) for text in texts)):
        return column
    return pd.Series(pd.to_datetime(plain_numbers(column), unit="D", origin="1899-12-30").round("s"), column.index)


def _times(table: Table, column: pd.Series, reader: StampReader, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Each time, and whether it has an offset. A time with an offset is returned in UTC."""
    if not pd.api.types.is_datetime64_any_dtype(column):
        text = cells.as_text(column)
        column, (texts, codes) = text.to_pandas(), distinct(text)
        unread = np.array([not cells.is_date(cell) for cell in texts])[codes]
    else:
        unread = column.isna().to_numpy()
    if unread.any() or (unread := (stamps := reader.column(column)).unread).any():
        raise KoopcastError(
            f"{key}: {table.where(int(unread.argmax()))} lacks a start or an end that can be read. "
            "Write them like 2024-12-24 or 2024-12-24 18:00, and a far date for no end."
        )
    offsets = np.full(len(column), np.nan) if stamps.offset is None else stamps.offset
    seconds = np.nan_to_num(offsets).astype("timedelta64[s]")
    return stamps.wall.clip(*_EARLIEST_AND_LATEST).astype("datetime64[s]") - seconds, ~np.isnan(offsets)


def _stamps(times: np.ndarray, is_utc: np.ndarray) -> np.ndarray:
    """The times as Timestamps. Equal times share one object, since making millions of them is slow."""
    codes, keys = pd.factorize(2 * times.astype(np.int64) + is_utc)
    local = pd.DatetimeIndex((keys // 2).astype("datetime64[s]"))
    stamps, in_utc = np.empty(len(keys), dtype=object), keys % 2 == 1
    stamps[~in_utc], stamps[in_utc] = local[~in_utc].astype(object), local[in_utc].tz_localize("UTC").astype(object)
    return stamps[codes]


def _are_dates(columns: list[pd.Series]) -> np.ndarray:
    """Whether each end is a date with no time, and so includes that whole day.

    In columns of datetimes, the ends count as dates if every start and every end is at midnight.
    """
    ends = columns[1]
    if not pd.api.types.is_datetime64_any_dtype(ends):
        ends = ends.infer_objects()
    if not pd.api.types.is_datetime64_any_dtype(ends):
        times, codes = distinct(split_stamps(cells.as_text(ends))[1])
        return np.array([not time for time in times])[codes]
    times_by_column = (split_stamps(cells.as_text(column.drop_duplicates()))[1].to_pylist() for column in columns)
    return np.full(
        len(ends), all(time in ("", "00:00:00") for column_times in times_by_column for time in column_times)
    )
