"""Which columns hold a table's time, and in what role."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from koopcast.data.names import words
from koopcast.data.units import unit_in
from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells
from koopcast.reading.headers import says_forecast, says_load
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.parse_column import split_stamps
from koopcast.reading.time.parse_time_of_day import zone_offset

_BY_HEADER = {
    "year": r"year|yr|jahr|annee|ano|anno|jaar|yy(yy)?|jjjj|aaaa",
    "month": r"month|mon?|monat|mois|mes|mese|maand|mm",
    "day": r"day|dy|tag|jour|dia|giorno|dag|dd|tt|jj",
    "minute": r"minutes?|min|mi|mm 2",
    "period": r"((settlement|trading|delivery) ?)?(period|interval|periode|periodo)( (id|no|number))?|sp|half ?hour",
    "hour": r"(\w+ )?(hour|hr|hh|he|stunde|heures?|hora|ora|uur|time|zeit|uhrzeit)"
    r"( ?(ending|end|beginning|starting|of day|no|number))?( \w{3})?",
    "repeat": r"dst ?(flag)?|repeated hour( flag)?",
}
_TIME_WORD = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|utc|\b(ds|ts|t|dt|day|jour|start|end)\b")
_SLOT = re.compile(
    r"(?:he|h|hr|hour|hour ending|stunde|hora|p|sp|period|kwh|v)? ?(\d{1,3})"
    r"(?: ?h| ?[^\x00-\x7f]+)?(?: ?(?:[abx]|dst|bis)| 2)?"
)
_ZONE_HEADER = re.compile(r"((utc|gmt|time ?zone|tz) )?offset|time ?zone|tz|zone|zeitzone|fuseau( horaire)?")
_SAYS_TIME_OF_WRITING = re.compile(r"revis|updat|creat|modifi|publish")
_MIDNIGHT = re.compile(r"|0?0:00(:00(\.0+)?)?|12:00(:00)? ?AM")
_DATE_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])([0-2]\d([0-5]\d){0,2})?")
_COLUMNS_SEARCHED = 60

Roles = dict[str, list[str]]


def time_roles(table: Table, settings: ReadSettings, findings: Findings) -> Roles:
    """The headers that have each role. The roles are stamp, date, time, zone, and the keys of `_BY_HEADER`."""
    named = [table.column(name, "data.time") for name in settings.time]
    headers = list(table.cells.columns)
    roles: Roles = {}
    for name in dict.fromkeys([*named, *headers[:_COLUMNS_SEARCHED], *headers[-5:]]):
        role = _role(name, table.cells[name], is_named=name in named, timezone=settings.timezone)
        if role and (not named or name in named or role not in ("stamp", "date")):
            roles.setdefault(role, []).append(name)
    if len(roles.get("month", ())) == 2 and "minute" not in roles and words(roles["month"][1]) == "mm":
        roles["minute"] = [roles["month"].pop()]  # in YY MM DD hh mm, the second "mm" is the minute
    for role, names in roles.items():
        roles[role] = [name for name in names if name in named] or names
    if "stamp" in roles and "date" in roles and "time" in roles:
        may_compare = settings.inferences.compare_time_columns and not named
        if may_compare and all(_is_time_of_writing(table, stamp, roles) for stamp in roles["stamp"]):
            findings.note_inference()
            del roles["stamp"]
        else:
            del roles["date"]
    readings = [name for name in roles.get("stamp", ()) if not _SAYS_TIME_OF_WRITING.search(words(name))]
    if len(readings) > 1 and not named:  # a start and an end, beside the time at which the row was written
        roles["stamp"] = readings
    if not (named or _has_dates(roles)):
        for name in (name for name in headers[:_COLUMNS_SEARCHED] if _spells_dates(table.cells[name])):
            roles.setdefault("date" if len(cells.sample(table.cells[name])[0]) == 8 else "stamp", []).append(name)
    if not _has_dates(roles):
        raise KoopcastError(
            f"No time found in {table.name}, among {listing(named or headers)}. Name its column in data.time, or "
            "several as data.time=[date,hour]. Dates need a day, a month and a year."
        )
    return roles


def _has_dates(roles: Roles) -> bool:
    return bool({"stamp", "date"} & set(roles) or {"year", "month", "day"} <= set(roles))


def day_slots(table: Table) -> dict[str, str]:
    """For a table with a day in each row: the columns that are times of day, and each one's time or number."""
    times = {name: name for name in table.cells if cells.is_time_of_day(name)}
    numbered = {name: found[1] for name in table.cells if (found := _SLOT.fullmatch(words(name)))}
    slots = max(times, numbered, key=len)
    return slots if len(slots) >= 23 else {}


def _is_time_of_writing(table: Table, stamp: str, roles: Roles) -> bool:
    """Whether the column `stamp` says when its row was written, and not when the reading was taken.

    Either its header says so, or it has far fewer distinct values than the date and time columns.
    """
    rows = table.cells.iloc[:2000]
    pairs = len(rows[[roles["date"][0], roles["time"][0]]].drop_duplicates())
    return bool(_SAYS_TIME_OF_WRITING.search(words(stamp))) or 4 * rows[stamp].nunique() < pairs


def _role(name: str, column: pd.Series, is_named: bool, timezone: str | None) -> str | None:
    """The column's role in the time, if it has one. `is_named` says whether the user named it in `data.time`."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return "date" if column.dt.tz is None and (column.dropna() == column.dropna().dt.normalize()).all() else "stamp"
    texts, header = cells.sample(column), words(name)
    if cells.mostly(texts, cells.is_date):
        # Look at the first rows too, since an evenly spaced sample may hit only midnights.
        times = split_stamps(pa.array([*texts, *cells.sample(column.iloc[:30])]))[1].to_pylist()
        return "date" if all(_MIDNIGHT.fullmatch(time) for time in times) else "stamp"
    if cells.mostly(texts, cells.is_time_of_day):
        return "time"
    if texts and _ZONE_HEADER.fullmatch(header) and not any(np.isnan(zone_offset(text, timezone)) for text in texts):
        return "zone"
    by_header = next((role for role, pattern in _BY_HEADER.items() if re.fullmatch(pattern, header)), None)
    values = pd.to_numeric(
        pd.Series([text.replace(",", ".") for text in texts], dtype=object), errors="coerce"
    ).dropna()
    if by_header == "repeat" or (by_header and len(values) and values.median() < 3000):
        return by_header if by_header != "repeat" or len(set(texts)) <= 2 else None
    says_time = _TIME_WORD.search(header) and not _says_quantity(name, values)
    if 2 * len(values) > len(texts) and (is_named or says_time or header == "column 1"):
        return _numeric_role(values)
    return "hour" if is_named and len(values) else None


def _says_quantity(name: str, values: pd.Series) -> bool:
    """Whether the column is like 'Day-ahead forecast (MW)', whose values may be as large as a spreadsheet's days."""
    return bool(unit_in(name) or says_load(name) or says_forecast(name)) and values.median() < 1e6


def _spells_dates(column: pd.Series) -> bool:
    """Whether the cells are digits such as 20240131 or 2024013123, which need no header to be known for times."""
    texts = cells.sample(column)
    return bool(texts) and all(_DATE_DIGITS.fullmatch(text) for text in texts)


def _numeric_role(values: pd.Series) -> str | None:
    """The role of a column of numbers, judged by their size."""
    median = values.median()
    # Dates are digits such as 20240131, or a spreadsheet's serial days. Above 3e8 lie epoch times and longer digits.
    if 19_000_000 < median < 22_000_000 or (20_000 < median < 80_000 and (values % 1 == 0).all()):
        return "date"
    if 20_000 < median < 80_000 or median > 3e8:
        return "stamp"
    return "hour" if median <= 300 else None
