"""The local calendar of each instant, as arrays."""

import re
import zlib
from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from koopcast.data.places import Place, holiday_calendar, zone

_EPOCH = date(1970, 1, 1)
_QUALIFIER = re.compile(r"\s*\([^)]*(observed|estimated)[^)]*\)")


def calendar_arrays(place: Place, instants: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    """The fields of `koopcast.data.panel.Calendar` for one place."""
    wall = place.wall_clock(instants)
    days = wall.to_numpy().astype("datetime64[s]").astype(np.int64) / 86400
    whole = np.floor(days).astype(np.int64)
    first = whole.min() - 1
    dates = np.arange(first, whole.max() + 2).astype("datetime64[D]")
    years = range(wall[0].year - 1, wall[-1].year + 2)

    names = holiday_names(place.country, years)
    kinds = np.array([holiday_kind(names.get(day)) for day in dates.tolist()])
    nearest_new_year = (dates + 182).astype("datetime64[Y]").astype("datetime64[D]")
    row = whole - first
    return {
        "days": days,
        "summer": _summer_time(place, instants),
        "weekend": np.isin((whole + _EPOCH.weekday()) % 7, _weekend(place.country)),
        "holiday": np.stack([kinds[row], kinds[row + 1], kinds[row - 1]], axis=-1),
        "new_year": (dates - nearest_new_year).astype(np.int64)[row],
    }


@lru_cache(maxsize=256)
def holiday_names(country: str | None, years: range) -> dict[date, str]:
    """Each holiday by date. A day off in lieu carries the name of its holiday."""
    if country is None:
        return {}
    calendar = holiday_calendar(country, years)
    return {day: _QUALIFIER.sub("", name.split("; ")[0]) for day, name in calendar.items()}


def holiday_kind(name: str | None) -> int:
    """A number that stands for the name in every run; 0 on ordinary days."""
    return 0 if name is None else 1 + zlib.crc32(name.encode()) % (2**31 - 2)


@lru_cache(maxsize=256)
def _weekend(country: str | None) -> list[int]:
    return [5, 6] if country is None else sorted(holiday_calendar(country, years=()).weekend)


def _summer_time(place: Place, instants: pd.DatetimeIndex) -> np.ndarray:
    if instants.tz is None:
        return np.zeros(len(instants), dtype=bool)

    years = instants.year.to_numpy()
    standard = np.array([_standard_offset(place.timezone, year) for year in range(years[0], years[-1] + 1)])
    offsets = (place.wall_clock(instants) - instants.tz_convert(None)).total_seconds().to_numpy()
    return offsets > standard[years - years[0]]


@lru_cache(maxsize=4096)
def _standard_offset(timezone: str | None, year: int) -> float:
    offsets = (datetime(year, month, 1, tzinfo=zone(timezone or "UTC")).utcoffset() for month in (1, 7))
    return min((offset or timedelta(0)).total_seconds() for offset in offsets)
