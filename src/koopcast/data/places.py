"""Where a load is: its time zone, and its country as the `holidays` package names it."""

import re
import statistics
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache

import holidays
import numpy as np
import pandas as pd

from koopcast.errors import KoopcastError, listing, suggestion

WIDEST_OFFSET = 15 * 3600  # of any zone from UTC, in seconds
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d{1,2})(?::?([0-5]\d))?")


@dataclass(frozen=True)
class Place:
    """`timezone` is an IANA name or an offset; `country` is a code such as `US` or `AU-VIC`."""

    timezone: str | None = None
    country: str | None = None

    def __post_init__(self) -> None:
        if self.timezone is not None:
            zone(self.timezone)
        if self.country is not None:
            _calendar_settings(str(self.country))

    def local(self, instants: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The instants in the place's time zone. Times with no zone are left as they are."""
        return instants.tz_convert(zone(self.timezone or "UTC")) if instants.tz else instants

    def wall_clock(self, instants: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The times that the place's clock shows at the instants, with no zone attached."""
        return self.local(instants).tz_localize(None)

    def instant(self, stamp: pd.Timestamp) -> pd.Timestamp:
        """The stamp in UTC, if the place's zone is known.

        A stamp with no offset means the first moment at which the local clock shows that time or a later one.
        """
        if self.timezone is None:
            return stamp
        if stamp.tz is None:
            stamp = stamp.tz_localize(zone(self.timezone), ambiguous=True, nonexistent="shift_forward")
        return stamp.tz_convert("UTC")

    def iso(self, instants: pd.DatetimeIndex) -> np.ndarray:
        """ISO 8601 text in local time, with the offset where the zone is known."""
        wall = self.wall_clock(instants)
        text = np.datetime_as_string(wall.to_numpy(), unit="s")
        if instants.tz is None:
            return text.astype(object)
        codes, offsets = pd.factorize((wall - instants.tz_convert(None)) // pd.Timedelta("1min"))
        suffixes = np.array([offset_name(int(minutes)) for minutes in offsets], dtype=object)
        return text.astype(object) + suffixes[codes]


def commonest_zone(places: Sequence[Place]) -> Place:
    """The time zone that most series have, which serves as the clock of a whole panel."""
    return Place(statistics.mode(place.timezone for place in places))


def earliest_zone(places: Sequence[Place], stamp: pd.Timestamp) -> Place:
    """The time zone whose clock is the first to show `stamp`."""
    return min(map(Place, dict.fromkeys(place.timezone for place in places)), key=lambda place: place.instant(stamp))


def offset_name(minutes: int) -> str:
    """An offset from UTC as text, such as "+05:30"."""
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def zone(name: str, key: str = "data.timezone") -> tzinfo:
    """The time zone for an IANA name or an offset. `key` is the setting that an error message names."""
    if (match := _OFFSET.fullmatch(str(name))) and int(match[2]) <= 14:
        return timezone(int(match[1] + "1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
    try:
        return zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise KoopcastError(
            f"Unknown time zone {name!r}.{suggestion(str(name), zoneinfo.available_timezones())} "
            f"Set {key} to an IANA name such as America/New_York, or to an offset such as UTC+10."
        ) from None


def holiday_calendar(country: str, years: Sequence[int]) -> holidays.HolidayBase:
    code, region, language = _calendar_settings(str(country))
    return holidays.country_holidays(code, subdiv=region, years=years, expand=False, language=language)


@lru_cache(maxsize=1024)
def _calendar_settings(country: str) -> tuple[str, str | None, str | None]:
    """The country's code, its region as `holidays` spells it, and the language of the holidays' names."""
    code, _, region = country.partition("-")
    try:
        calendar = holidays.country_holidays(code.upper())
    except (NotImplementedError, TypeError):
        raise KoopcastError(
            f"No holiday calendar for {country!r}. Set data.country to an ISO 3166 code such as US, "
            "or to a code with its region such as AU-VIC."
        ) from None
    spellings = (*getattr(calendar, "_deprecated_subdivisions", ()), *calendar.subdivisions_aliases)
    regions = {name.casefold(): name for name in (*spellings, *calendar.subdivisions)}
    if region and region.casefold() not in regions:
        choices = f"Its regions are {listing(calendar.subdivisions, 60)}." if calendar.subdivisions else "It has none."
        raise KoopcastError(
            f"data.country={country}: {code} has no region {region!r}.{suggestion(region, regions.values())} {choices}"
        )
    # Names tell one holiday from another, so they must not follow the machine's language.
    language = "en_US" if "en_US" in calendar.supported_languages else calendar.default_language
    return code.upper(), regions.get(region.casefold()), language
