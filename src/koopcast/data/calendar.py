"""The local calendar of each instant, as arrays."""

import re
import statistics
import zlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd

from koopcast.data.events import named_events
from koopcast.data.load_data import LoadData
from koopcast.data.panel import NEAR_DAYS
from koopcast.data.places import Place, holiday_calendar, zone

_EPOCH = date(1970, 1, 1)
_QUALIFIER = re.compile(r"\s*\([^)]*(observed|estimated)[^)]*\)")
_OWN_HOLIDAY = "the user's own"  # hashed into the kind of the user's holidays, so it must never change
_YEARS_SAVED_AHEAD = 5  # longer than a model is likely to stay in use


@dataclass(frozen=True)
class SavedCalendar:
    """The calendar as a fit knew it, so that the model outlives changes to the `holidays` package.

    The installed package says which days are holidays. The saved dates say which *kind* of holiday each is, since the
    package may rename a holiday. A kind is a number that is the same for one holiday in every year.
    """

    holidays: dict[str, dict[str, int]] = field(default_factory=dict)  # by country and ISO date: the holiday's kind
    weekend_by_date: bool = True  # if not, each country's present weekend holds for all its past
    # The user's named events that the fit saw; each is a 0/1 covariate, after the declared ones.
    events: Sequence[str] = ()
    # Each series' longitude and latitude; empty if the sun's two covariates are not used.
    sun: Sequence[Sequence[float]] = ()

    @classmethod
    def of(cls, load: LoadData) -> Self:
        years = range(load.start.year - 1, load.timestamps[-1].year + 1 + _YEARS_SAVED_AHEAD)
        countries = sorted({place.country for place in load.places if place.country})
        events = [name for name in named_events(load.events or ()) if load.has_met(name).any()]
        return cls(
            {country: kinds_by_date(country, years) for country in countries}, events=events, sun=_sun_positions(load)
        )

    def kinds(self, country: str | None, years: range) -> dict[date, int]:
        """The kind of each holiday in `years`."""
        saved, names = self.holidays.get(country or "", {}), holiday_names(country, years)
        by_name = _kinds_by_name(country, saved) if any(day.isoformat() not in saved for day in names) else {}
        return {
            day: saved.get(day.isoformat()) or by_name.get(name) or holiday_kind(name) for day, name in names.items()
        }

    def weekend(self, country: str | None, dates: np.ndarray) -> np.ndarray:
        """Whether each of the consecutive `dates` is in the weekend."""
        if country is None or not self.weekend_by_date:
            return np.isin((dates.astype(np.int64) + _EPOCH.weekday()) % 7, _present_weekend(country))
        first, last = dates[0].item(), dates[-1].item()
        whole_years = np.concatenate([_weekend_in(country, year) for year in range(first.year, last.year + 1)])
        return whole_years[first.timetuple().tm_yday - 1 :][: len(dates)]


def _sun_positions(load: LoadData) -> list[list[float]]:
    """Each series' longitude and latitude; empty if any is unknown.

    Series in one time zone all get their median position, so that they can share a solve.
    """
    if load.coordinates is None:
        return []
    zones = pd.DataFrame(load.coordinates).groupby([place.timezone or "" for place in load.places])
    positions = zones.transform("median").to_numpy()
    return positions.tolist() if np.isfinite(positions).all() else []


def calendar_arrays(
    place: Place, instants: pd.DatetimeIndex, saved: SavedCalendar, own_holidays: Collection[int] = ()
) -> dict[str, np.ndarray]:
    """The fields of `koopcast.data.panel.Calendar` for one place.

    `own_holidays` are the user's extra holidays, as days from 1970.
    """
    wall = place.wall_clock(instants).to_numpy()
    days = wall.astype("datetime64[s]").astype(np.int64) / 86400
    day_numbers = np.floor(days).astype(np.int64)
    first = day_numbers.min() - NEAR_DAYS
    dates = np.arange(first, day_numbers.max() + NEAR_DAYS + 1).astype("datetime64[D]")
    years = range(_years(wall[0]) - 1, _years(wall[-1]) + 2)

    holidays = saved.kinds(place.country, years)
    kinds = np.array([holidays.get(day, 0) for day in dates.tolist()])
    kinds[(kinds == 0) & np.isin(dates.astype(np.int64), list(own_holidays))] = holiday_kind(_OWN_HOLIDAY)
    nearest_new_year = (dates + 182).astype("datetime64[Y]").astype("datetime64[D]")
    holidays_near = sum((np.roll(kinds, NEAR_DAYS - bit) != 0) << bit for bit in range(2 * NEAR_DAYS + 1))
    row = day_numbers - first
    return {
        "days": days,
        "summer": _summer_time(place, instants, wall),
        "weekend": saved.weekend(place.country, dates)[row],
        "holiday": np.stack([kinds[row], kinds[row + 1], kinds[row - 1]], axis=-1),
        "new_year": (dates - nearest_new_year).astype(np.int64)[row],
        "holidays_near": np.asarray(holidays_near, dtype=np.int16)[row],
        "has_holidays": np.full(len(row), place.country is not None or bool(own_holidays)),
    }


@lru_cache(maxsize=256)
def holiday_names(country: str | None, years: range) -> dict[date, str]:
    """Each holiday's name, by date. A substitute day off carries the name of the holiday that it stands for."""
    if country is None:
        return {}
    calendar = holiday_calendar(country, years)
    return {day: _QUALIFIER.sub("", name.split("; ")[0]) for day, name in calendar.items()}


def holiday_kind(name: str) -> int:
    """A positive number for the name. Ordinary days have the kind 0."""
    return 1 + zlib.crc32(name.encode()) % (2**31 - 2)


def kinds_by_date(country: str, years: range) -> dict[str, int]:
    """The kind of each holiday, by ISO date, as a `SavedCalendar` holds it."""
    return {day.isoformat(): holiday_kind(name) for day, name in holiday_names(country, years).items()}


def _kinds_by_name(country: str | None, saved: dict[str, int]) -> dict[str, int]:
    """For each holiday name in the installed package, the kind that most of its dates were saved with; 0 if new."""
    if not saved:
        return {}
    votes = defaultdict(list)
    for day, name in holiday_names(country, range(int(min(saved)[:4]), int(max(saved)[:4]) + 1)).items():
        votes[name].append(saved.get(day.isoformat(), 0))
    return {name: statistics.mode(kinds) for name, kinds in votes.items()}


@lru_cache(maxsize=256)
def _present_weekend(country: str | None) -> list[int]:
    return [5, 6] if country is None else sorted(holiday_calendar(country, years=()).weekend)


@lru_cache(maxsize=4096)
def _weekend_in(country: str, year: int) -> np.ndarray:
    calendar = holiday_calendar(country, years=[year])
    return np.array([calendar.is_weekend(day) for day in pd.date_range(f"{year}-01-01", f"{year}-12-31").date])


def _summer_time(place: Place, instants: pd.DatetimeIndex, wall: np.ndarray) -> np.ndarray:
    """Whether daylight saving time is in force at each instant."""
    if instants.tz is None:
        return np.zeros(len(instants), dtype=bool)

    utc = instants.tz_convert(None).to_numpy()
    years = _years(utc)
    standard = np.array([_standard_offset(place.timezone, year) for year in range(years[0], years[-1] + 1)])
    return (wall - utc) / np.timedelta64(1, "s") > standard[years - years[0]]


def _years(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[Y]").astype(int) + _EPOCH.year


@lru_cache(maxsize=4096)
def _standard_offset(timezone: str | None, year: int) -> float:
    """The zone's offset from UTC without daylight saving, in seconds: the smaller of January's and July's."""
    offsets = (datetime(year, month, 1, tzinfo=zone(timezone or "UTC")).utcoffset() for month in (1, 7))
    return min((offset or timedelta(0)).total_seconds() for offset in offsets)
