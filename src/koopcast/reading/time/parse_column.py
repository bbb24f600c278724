"""Reads a table's time as it is written, before any clock is applied."""

import re
import zoneinfo
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from koopcast.reading import cells
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.parse_date import infer_order, parse_dates
from koopcast.reading.time.parse_time_of_day import parse_times

_DATE_AND_TIME = (
    r"^(?P<date>.*?)(?:(?:[\sT,_]+|\s+-\s+)(?:at |HE ?)?(?P<time>\d{1,2}(?:[AB]?[:h]\d\d|\s*[AaPp]\.?[Mm]).*))?$"
)
_DATE_AND_DIGITS = r"^(?P<date>\d{8}|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4})(?:[\sT_]+(?P<time>\d.*))?$"
_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")


@dataclass
class Stamps:
    """Times as they are written. Each array is [row]."""

    day: np.ndarray  # datetime64[s], at midnight; NaT where unreadable
    seconds: np.ndarray  # since that midnight, as labelled; NaN where unreadable
    offset: np.ndarray | None = None  # seconds from UTC; NaN where not stated
    repeat_flag: np.ndarray | None = None  # the file flags the row as the hour that the clock repeats
    marks_start: bool = False  # the labels are known to be starts, whatever data.stamp says
    numbered: bool = False  # the stamps come from hour or period numbers
    zone: str | None = None  # the zone of a column of datetimes

    @classmethod
    def at(cls, wall: np.ndarray, offset: np.ndarray | None = None, zone: str | None = None) -> "Stamps":
        wall = (wall + np.timedelta64(500, "ms")).astype("datetime64[s]") if wall.dtype != "datetime64[s]" else wall
        day = wall.astype("datetime64[D]").astype("datetime64[s]")
        return cls(day, (wall - day) / np.timedelta64(1, "s"), offset, zone=zone)

    @property
    def unread(self) -> np.ndarray:
        """[row]: whether the date or the time could not be read."""
        return np.isnat(self.day) | np.isnan(self.seconds)

    @property
    def wall(self) -> np.ndarray:
        return self.day + np.nan_to_num(self.seconds).round().astype("timedelta64[s]")

    def rows(self, chosen: np.ndarray) -> "Stamps":
        arrays = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)


class StampReader:
    """Parses columns of stamps.

    `all_dates` gives the dates of every file, for when one file's dates do not show the order of day and month.
    """

    def __init__(self, settings: ReadSettings, findings: Findings, all_dates: Callable[[], Iterable[str]]) -> None:
        self.settings, self.findings, self.all_dates = settings, findings, all_dates

    def column(self, column: pd.Series, american: bool = False) -> Stamps:
        """Dates, with or without times."""
        if pd.api.types.is_datetime64_any_dtype(column):
            return _from_datetimes(column)
        if not cells.mostly(cells.sample(column), cells.is_date):
            return _from_numbers(column)
        text = cells.as_text(column)
        if stamps := _iso(text):
            return stamps
        dates, times = split_stamps(text)
        stamps = self.times(times, np.zeros(len(text), "datetime64[s]"))
        texts, codes = distinct(dates)
        american |= parse_times(distinct(times[:100])[0], None).american
        order = self.settings.dates or infer_order(texts, self.all_dates, american, self.settings.usual_dates)
        if order:
            self.findings.facts["Dates"], self.findings.settings["dates"] = order.replace("_", " "), order
            self.findings.habits["usual_dates"] = order
        return replace(stamps, day=parse_dates(texts, order).astype("datetime64[s]")[codes])

    def times(self, text: pa.Array, day: np.ndarray) -> Stamps:
        texts, codes = distinct(text)
        times = parse_times(texts, self.settings.timezone)
        offset = None if np.isnan(times.offsets).all() else times.offsets[codes]
        return Stamps(day, times.seconds[codes], offset, times.repeat_flag[codes], marks_start=times.intervals)


def numbered(day: np.ndarray, numbers: np.ndarray) -> Stamps:
    """Stamps from hour or period numbers. If they count from 1, number n is the day's n-th interval.

    If they count from 0, they are times of day, which may mark starts or ends.
    """
    known = numbers[~np.isnan(numbers) & ~np.isnat(day)]
    highest, lowest = known.max(initial=0), known.min(initial=1)
    if (known % 1).any():  # fractions of a day, or decimal hours
        return Stamps(day, (numbers * (86400 if highest <= 1 else 3600) / 60).round() * 60)
    if highest > 300:  # clock times written as 2330
        return Stamps(day, numbers // 100 * 3600 + numbers % 100 * 60)
    count = next(count for count in _PERIODS_A_DAY if highest <= count * 25 / 24)
    return Stamps(day, (numbers - (lowest > 0)) * 86400 / count, marks_start=bool(lowest > 0), numbered=True)


def date_texts(tables: list[Table]) -> Iterator[str]:
    """The dates in the tables' first columns, as text."""
    for table in tables:
        for _, column in table.cells.iloc[:, :12].items():
            if cells.mostly(cells.sample(column), cells.is_date):
                yield from distinct(split_stamps(cells.as_text(column))[0])[0]


def split_stamps(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The date and the time of each stamp, as text."""
    if pc.any(pc.match_substring_regex(text[:200], r"^\d{8}:\d{4}")).as_py():
        text = pc.replace_substring(text, ":", " ", max_replacements=1)  # as in 20240131:2300
    if pc.any(pc.match_substring_regex(text[:200], r"\d[:h]\d\d|\d\s*[AaPp]\.?[Mm]\b|[A-Za-z]{3}")).as_py():
        parts = pc.extract_regex(text, _DATE_AND_TIME)
    else:
        parts = pc.extract_regex(text, _DATE_AND_DIGITS)
    return pc.struct_field(parts, "date").fill_null(""), pc.struct_field(parts, "time").fill_null("")


def distinct(text: pa.Array) -> tuple[list[str], np.ndarray]:
    """The distinct texts, and each row's position among them.

    This lets each text be parsed once: a million stamps hold a few thousand dates and a few hundred times.
    """
    encoded = text.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def _from_datetimes(column: pd.Series) -> Stamps:
    """Stamps from a column of datetimes."""
    if column.dt.tz is None:
        return Stamps.at(column.to_numpy())
    wall = column.dt.tz_localize(None).to_numpy()
    offset = (wall - column.dt.tz_convert(None).to_numpy()) / np.timedelta64(1, "s")
    return Stamps.at(wall, offset, _zone_name(column.dt.tz))


def _zone_name(timezone: tzinfo) -> str | None:
    """The IANA name, which zoneinfo, pytz and dateutil each keep in another place."""
    file = Path(getattr(timezone, "_filename", None) or "")
    from_file = (file.resolve() if file.is_absolute() else file).as_posix().rpartition("zoneinfo/")[2]
    name = getattr(timezone, "key", None) or getattr(timezone, "zone", None)
    return name or (from_file if file.name and from_file in zoneinfo.available_timezones() else None)


def _iso(text: pa.Array) -> Stamps | None:
    """A fast path for a column of plain ISO 8601. None if the column holds anything else."""
    first = re.fullmatch(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(Z|[+-]\d\d:\d\d)?", text[0].as_py())
    try:
        if not first or not first[2]:
            return Stamps.at(text.cast(pa.timestamp("s")).to_numpy())
        utc = text.cast(pa.timestamp("s", "UTC")).to_numpy()
        wall = utc if first[2] == "Z" else pc.utf8_slice_codeunits(text, 0, 19).cast(pa.timestamp("s")).to_numpy()
    except pa.ArrowInvalid:
        return None
    return Stamps.at(wall, (wall - utc) / np.timedelta64(1, "s"))


def _from_numbers(column: pd.Series) -> Stamps:
    """Spreadsheet serial days, digits such as 202401312300, or epoch seconds down to nanoseconds."""
    values = plain_numbers(column)
    if not np.isfinite(values).any():
        return Stamps.at(np.full(len(values), np.datetime64("NaT", "s")))
    median, known = float(np.nanmedian(values)), np.isfinite(values)
    digits = len(str(int(median)))
    if digits in (8, 10, 12, 14) and 19 <= median / 10 ** (digits - 2) < 22 and (digits != 10 or _are_hours(values)):
        day, clock = np.divmod(np.where(known, values, 0).astype(np.int64) * 10 ** (14 - digits), 10**6)
        codes, days = pd.factorize(day)
        seconds = clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100
        return Stamps(
            parse_dates([str(number) for number in days], None).astype("datetime64[s]")[codes], seconds.astype(float)
        )
    are_serial_days = median < 1e6
    seconds = values * 86400 if are_serial_days else values / 1000 ** max((digits - 9) // 3, 0)
    seconds = np.where(np.abs(seconds) < 2e11, seconds, np.nan).round().astype("timedelta64[s]")
    if are_serial_days:
        return Stamps.at(_SPREADSHEET_EPOCH + seconds)
    return Stamps.at(np.datetime64(0, "s") + seconds, np.zeros(len(values)))


def _are_hours(values: np.ndarray) -> bool:
    """Whether ten digits spell a date and an hour. From March 2030, epoch seconds also start like a year."""
    month, day, hour = (values[np.isfinite(values)] // 10**place % 100 for place in (4, 2, 0))
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (hour <= 25)).mean() > 0.9)


def plain_numbers(column: pd.Series) -> np.ndarray:
    """The column as floats, with a comma read as a decimal point, and NaN for any other text."""
    if not pd.api.types.is_numeric_dtype(column):
        column = pd.to_numeric(pc.replace_substring(cells.as_text(column), ",", ".").to_pandas(), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan)
