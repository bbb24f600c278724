"""How well the timing of the weather's daily cycle suits a clock. The sun sets that timing, whatever the stamps say."""

import re
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.places import Place

_HOURS_PER_RADIAN = 24 / (2 * np.pi)
_FEWEST_DAYS = 3
_LEAST_COHERENCE = 0.4  # the length of the days' mean cycle over their mean length; below it, there is no usual cycle
_CITY_ERROR = 0.5  # hours; a site's solar time differs by about this much from that of the city that names its zone
_MERIDIAN_ERROR = 1.0  # the same, where only the zone's offset is known


class Cycle(NamedTuple):
    """When a variable's 24-hour wave peaks, in hours of solar time, as found in the pretraining corpus."""

    peak: float
    summer_delay: float  # how much later it peaks while summer time is in force
    site_error: float  # the standard deviation from site to site
    season_error: float  # the same from season to season, at one site


TEMPERATURE = Cycle(peak=15.0, summer_delay=-0.2, site_error=0.5, season_error=0.25)
# A mean over an hour may be stamped at either end, so the sun seems half an hour early or late.
IRRADIANCE = Cycle(peak=12, summer_delay=0, site_error=0.5, season_error=0.1)


class Site(NamedTuple):
    longitude: float
    error: float  # of the solar time that this longitude gives, in hours

    @classmethod
    def of(cls, timezone: str, longitude: float | None, year: int) -> "Site":
        if longitude is not None:
            return cls(longitude, 0)
        if timezone in _city_longitudes():
            return cls(_city_longitudes()[timezone], _CITY_ERROR)
        return cls(15 * min(seasonal_offsets(timezone, year)), _MERIDIAN_ERROR)


def daily_waves(values: pd.Series) -> pd.Series:
    """Each whole day's 24-hour wave, as a complex number whose angle is the time of its peak."""
    hourly = values.groupby(values.index.floor("h")).mean()
    minutes = np.mean(values.index.minute)  # how far into its hour a usual value is stamped
    hourly = hourly.asfreq("h").interpolate(limit=2, limit_area="inside")
    trend = hourly.rolling(24, center=True, min_periods=24).mean()
    angles = (hourly.index.hour + minutes / 60) / _HOURS_PER_RADIAN
    waves = ((hourly - trend) * np.exp(1j * angles.to_numpy())).dropna().groupby(lambda time: time.normalize())
    return waves.sum()[waves.count() == 24]


def misfit(waves: pd.Series, cycle: Cycle, clock: str, site: Site, timezone: str) -> float | None:
    """The squared distance, in standard deviations, of the peaks under `clock` from those that are expected.

    Summer and winter are measured apart. They share the site's error, so their difference is a sharper test than
    either is alone. None if there is no usual cycle.
    """
    if len(waves) < _FEWEST_DAYS:
        return None
    noons = pd.DatetimeIndex(waves.index) + pd.Timedelta(hours=12)
    to_solar = site.longitude / 15 + _equation_of_time(noons) - hours_from_utc(noons, clock)
    offsets = hours_from_utc(noons, timezone)
    is_summer = offsets > min(seasonal_offsets(timezone, noons[-1].year))
    turned = waves.to_numpy() * np.exp(
        1j * (to_solar - cycle.peak - cycle.summer_delay * is_summer) / _HOURS_PER_RADIAN
    )
    misses, variances = [], []
    for days in (turned[is_summer], turned[~is_summer]):
        if len(days) >= _FEWEST_DAYS and abs(mean := days.mean()) > _LEAST_COHERENCE * np.abs(days).mean():
            misses.append(np.angle(mean) * _HOURS_PER_RADIAN)
            scatter = (days / mean).imag.var(ddof=1) / len(days) * _HOURS_PER_RADIAN**2
            variances.append(scatter + cycle.season_error**2)
    if not misses:
        return None
    covariance = np.diag(variances) + cycle.site_error**2 + site.error**2
    return float(np.dot(misses, np.linalg.solve(covariance, misses)))


def hours_from_utc(times: pd.DatetimeIndex, clock: str) -> np.ndarray:
    """The clock's offset at each of these times in UTC."""
    return ((Place(clock).wall_clock(times.tz_localize("UTC")) - times) / pd.Timedelta(hours=1)).to_numpy()


def seasonal_offsets(clock: str, year: int) -> np.ndarray:
    """The clock's offsets in January and in July. The lower is its standard time."""
    return hours_from_utc(pd.DatetimeIndex([f"{year}-01-01", f"{year}-07-01"]), clock)


def _equation_of_time(days: pd.DatetimeIndex) -> np.ndarray:
    """How many hours a sundial is ahead of mean solar time."""
    angle = 2 * np.pi * (days.day_of_year.to_numpy() - 81) / 365
    return (9.87 * np.sin(2 * angle) - 7.53 * np.cos(angle) - 1.5 * np.sin(angle)) / 60


@cache
def _city_longitudes() -> dict[str, float]:
    """By zone, from the time zone database."""
    table = (resources.files("tzdata") / "zoneinfo/zone.tab").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\w\w\t[+-]\d+([+-])(\d{3})(\d\d)\d*\t(\S+)", table)
    return {zone: int(sign + "1") * (int(degrees) + int(minutes) / 60) for sign, degrees, minutes, zone in rows}
