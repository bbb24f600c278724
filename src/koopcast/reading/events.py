"""Reads `data.events`."""

import difflib
from collections.abc import Iterator
from typing import Any

import numpy as np

from koopcast.data import limits
from koopcast.data.events import EXCLUDE, HOLIDAY, Event, Events
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.reading import cells
from koopcast.reading.formats.sources import AnySource
from koopcast.reading.spans import date_settings, filled_tables, series_of_rows, starts_and_ends
from koopcast.reading.table import ReadSettings, Table
from koopcast.reading.time.parse_column import distinct

_KEY = "data.events"
_TYPO_SIMILARITY = 0.8  # "holidays" is at least this similar to "holiday", and "school holiday" is not


def read_events(source: AnySource, read_settings: dict[str, Any], load: LoadData) -> tuple[Event, ...]:
    """`read_settings` are the load's, and say how dates are written."""
    settings = date_settings(read_settings)
    tables = filled_tables(source, ReadSettings())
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
    headers = [table.column(name, _KEY) for name in ("start", "end", "event")]
    written, codes = distinct(cells.as_text(table.cells[headers[-1]]))
    names = np.array([name.casefold() if name.casefold() in (EXCLUDE, HOLIDAY) else name for name in written], object)
    series = series_of_rows(table, [name for name in table.cells if name not in headers], load)
    stamps = starts_and_ends(table, settings, load, _KEY, lambda row: repr(written[codes[row]]))
    if (is_nameless := names[codes] == "").any():
        where = table.where(is_nameless.argmax())
        raise KoopcastError(f"{_KEY}: the event in {where} has no name. Give one, such as {EXCLUDE}.")
    return map(Event, names[codes], *stamps, (name or None for name in series))
