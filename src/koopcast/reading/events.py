"""Reads `data.events`."""

import difflib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from koopcast.data import limits
from koopcast.data.events import EXCLUDE, HOLIDAY, Event, Events
from koopcast.data.load_data import LoadData
from koopcast.data.names import folded
from koopcast.errors import KoopcastError, warn
from koopcast.reading import cells
from koopcast.reading.formats.sources import AnySource, open_tables
from koopcast.reading.provenance import provenance_of
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.parse_column import StampReader, distinct, split_stamps

_KEY = "data.events"
_EARLIEST_AND_LATEST = np.array(["1800", "2200"], "datetime64[s]")  # dates outside these years are clipped
_TYPO_SIMILARITY = 0.8  # "holidays" is at least this similar to "holiday", and "school holiday" is not


def read_events(source: AnySource, read_settings: dict[str, Any], load: LoadData) -> tuple[Event, ...]:
    """`read_settings` are the load's, and say how dates are written."""
    date_settings: dict[str, Any] = {key: read_settings.get(key) for key in ("timezone", "dates", "usual_dates")}
    settings = ReadSettings(**date_settings)
    tables = open_tables(source, ReadSettings(), Findings(), may_be_empty=True)
    name = tables[0].name if len(tables) == 1 else "The table"
    rows, fix = sum(len(table.cells) for table in tables), "Leave out old events, or split the job by series."
    limits.check_size(f"{_KEY}: {name}", rows, limits.MOST_EVENTS, "events", fix)
    names = _checked_names(tables, name)
    events = Events(dict.fromkeys(event for table in tables for event in _events(table, settings, load)))
    fix = "Check their dates. A lasting change is an event with a name of its own, and not a holiday."
    limits.check_size(f"{_KEY}: {name}", events.holiday_days(), limits.MOST_HOLIDAY_DAYS, "days of holidays", fix)
    for name in names:
        if close := difflib.get_close_matches(name.casefold(), (EXCLUDE, HOLIDAY), cutoff=_TYPO_SIMILARITY):
            warn(f"{_KEY}: {name!r} is taken for an event whose effect is to be learned. Did you mean {close[0]!r}?")
    return events


def _checked_names(tables: list[Table], source: str) -> list[str]:
    """The names of the events whose effect is to be learned."""
    columns = (cells.as_text(table.cells[table.column("event", _KEY)]) for table in tables)
    names = dict.fromkeys(name for column in columns for name in distinct(column)[0])
    learned = [name for name in names if name.casefold() not in (EXCLUDE, HOLIDAY)]
    fix = f"Give events of one kind the same name, so that their effect can be learned, or call them {EXCLUDE}."
    limits.check_size(f"{_KEY}: {source}", len(learned), limits.MOST_EVENT_NAMES, "distinct event names", fix)
    return learned


def _events(table: Table, settings: ReadSettings, load: LoadData) -> Iterator[Event]:
    zoned = load.start.tz is not None
    start, end, event = (table.column(name, _KEY) for name in ("start", "end", "event"))
    written, codes = distinct(cells.as_text(table.cells[event]))
    names = np.array([name.casefold() if name.casefold() in (EXCLUDE, HOLIDAY) else name for name in written], object)
    series = _series_of_rows(table, [name for name in table.cells if name not in (start, end, event)], load)
    columns = [table.cells[start], table.cells[end]]

    def dates() -> list[str]:
        return [date for column in columns for date in distinct(split_stamps(cells.as_text(column))[0])[0]]

    reader = StampReader(settings, Findings(), dates)
    (firsts, has_offset), (lasts, end_has_offset) = (_times(table, column, reader) for column in columns)
    is_date = _are_dates(columns)
    stops = lasts + is_date * np.timedelta64(1, "D")
    if (is_nameless := names[codes] == "").any():
        where = table.where(is_nameless.argmax())
        raise KoopcastError(f"{_KEY}: the event in {where} has no name. Give one, such as {EXCLUDE}.")
    if (is_mixed := (has_offset != end_has_offset) | (has_offset & (not zoned))).any():
        fix = "Give both an offset, or neither" if zoned else "Leave offsets out, or set data.timezone"
        where = table.where(is_mixed.argmax())
        raise KoopcastError(f"{_KEY}: the times in {where} cannot be compared with the load's. {fix}.")
    if (is_reversed := (stops < firsts) | (is_date & (stops == firsts))).any():
        row = is_reversed.argmax()
        first, last = _stamps(np.array([firsts[row], lasts[row]]), has_offset[[row, row]])
        raise KoopcastError(
            f"{_KEY}: {written[codes[row]]!r} in {table.where(row)} ends at {last}, before it starts at {first}. "
            "Swap the two, or mend the wrong one."
        )
    stops = np.maximum(stops, firsts + np.timedelta64(1, "s"))
    stamps = (_stamps(times, has_offset) for times in (firsts, stops))
    return map(Event, names[codes], *stamps, (name or None for name in series))


def _series_of_rows(table: Table, others: list[str], load: LoadData) -> list[str]:
    """Each row's series, or "" for all series. The column is headed `series`, or holds the series' names."""
    columns = {name: cells.as_text(table.cells[name]).to_pylist() for name in others}
    named = [name for name in others if folded(name) == "series"]
    id_column = provenance_of(load).findings.settings.get("series")
    named += [name for name in others if set(columns[name]) & set(load.series) or name == id_column]
    return columns[named[0]] if named else [""] * len(table.cells)


def _times(table: Table, column: pd.Series, reader: StampReader) -> tuple[np.ndarray, np.ndarray]:
    """Each time, and whether it has an offset. A time with an offset is returned in UTC."""
    if not pd.api.types.is_datetime64_any_dtype(column):
        text = cells.as_text(column)
        column, (texts, codes) = text.to_pandas(), distinct(text)
        unread = np.array([not cells.is_date(cell) for cell in texts])[codes]
    else:
        unread = column.isna().to_numpy()
    if unread.any() or (unread := (stamps := reader.column(column)).unread).any():
        raise KoopcastError(
            f"{_KEY}: {table.where(int(unread.argmax()))} lacks a start or an end that can be read. "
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
