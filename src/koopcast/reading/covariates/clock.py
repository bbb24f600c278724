"""Settles the clock of the weather's stamps. Most weather services keep UTC or standard time all year."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.names import words
from koopcast.errors import KoopcastError, warn
from koopcast.reading import cells
from koopcast.reading.columns.numbers import holds_numbers, numbers
from koopcast.reading.covariates.daily_cycle import (
    IRRADIANCE,
    TEMPERATURE,
    Site,
    daily_waves,
    hours_from_utc,
    misfit,
    seasonal_offsets,
)
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.change_days import localised
from koopcast.reading.time.combine_columns import TimedTable
from koopcast.reading.time.parse_column import plain_numbers
from koopcast.reading.time.parse_time_of_day import clock_name
from koopcast.reading.time.preamble_clock import clock_in
from koopcast.weather.standard_units import variable_of

_SAYS_STANDARD_TIME = re.compile(r"\b(lst|standard|normal ?(tid|zeit|e)|winter ?(zeit|time|tijd))\b")
_SAYS_LOCAL_TIME = re.compile(r"\b(loc[ae]le?|lokal\w*|ortszeit|prevailing)\b")
_UTC_BY_CONVENTION = ("valid time", "mess datum")  # in GRIB and NetCDF, and at the German weather service
# Evidence is counted as a squared distance in standard deviations, which is twice the logarithm of the odds.
_DECISIVE = 8  # odds of 55 to 1
_HEAD_START = 4  # for the load's own clock, when no clock is decisively best
_CLOCK_CHANGE = 14  # against a clock under which the rows at a clock change cannot be right
_WORST_FIT = 16  # a cycle that no clock brings this near to the usual timing says nothing of the clock
_WIDEST_REGION = 15  # degrees of longitude, which make an hour of solar time
_HOUR = np.timedelta64(1, "h")


class LoadSite(NamedTuple):
    """Where the load is."""

    timezone: str
    longitude: float | None


def weather_clock(tables: Sequence[TimedTable], place: LoadSite, settings: ReadSettings, findings: Findings) -> str:
    """The clock of tables that are laid out alike, and whose stamps have no offsets.

    A clock that the user or the file states is kept, with a warning if the values contradict it.
    """
    name, local = tables[0].table.name, place.timezone
    stated = settings.weather_clock or _stated_clock(tables[0], local)
    expected = stated or _conventional_clock(tables[0], local) or settings.usual_weather_clock
    default = expected or settings.clock or local
    wall = np.concatenate([table.stamps.wall for table in tables])
    # A file that names a zone with summer time, such as CET, may still keep that zone's standard time.
    is_fixed = stated is not None and (settings.weather_clock is not None or _keeps_one_offset(stated, wall))
    zone = stated if stated and not _keeps_one_offset(stated, wall) else local
    clocks = _distinct([default, zone, _standard_time(zone, wall), "UTC"], wall)
    evidence = _evidence(tables, wall, clocks, place._replace(timezone=zone)) if len(clocks) > 1 else {default: 0.0}
    head_start = _DECISIVE if expected else _HEAD_START
    best = min(clocks, key=lambda clock: evidence[clock] - head_start * (clock == default))
    if is_fixed:
        if evidence[default] - evidence[best] >= _CLOCK_CHANGE:
            warn(f"The stamps of {name} were read in {default}, but its values suit {best}. Check data.weather_clock.")
        best = default
    if best != expected:
        _report_choice(name, best, evidence, findings)
    elif not settings.weather_clock:
        why = "as for this model's earlier weather" if best == settings.usual_weather_clock else "as its header implies"
        findings.note(f"The stamps were read in {best}, {why}. If not so, set data.weather_clock.")
    # Weather from winter alone cannot show whether its clock will change in spring.
    is_open = not _keeps_one_offset(best, wall) and len(_distinct([best, _standard_time(best, wall)], wall)) == 1
    if not (stated or is_open) and len(clocks) > 1:
        findings.habits["usual_weather_clock"] = best
    if best != (settings.clock or tables[0].clock or local):
        findings.note_inference()
    return best


def _report_choice(name: str, best: str, evidence: dict[str, float], findings: Findings) -> None:
    if rivals := [clock for clock in evidence if clock != best and evidence[clock] - evidence[best] < _DECISIVE]:
        warn(
            f"{name} does not say which clock its stamps follow, and its values cannot settle it. They were read in "
            f"{best}, but may be in {' or '.join(rivals)}. Set data.weather_clock to the right one."
        )
    elif len(evidence) > 1:
        findings.note(f"The stamps were read in {best}, which suits the values. If not so, set data.weather_clock.")


def _stated_clock(timed: TimedTable, timezone: str) -> str | None:
    """The clock that the time's header, or a line above it, states."""
    header = " ".join(timed.columns)
    if named := timed.clock or clock_in(header, timezone):
        return named
    if _SAYS_STANDARD_TIME.search(words(header)) or any(
        re.search(r"\b(lst|local standard time)\b", words(" ".join(row))) for row in timed.table.preamble
    ):
        return _standard_time(timezone, timed.stamps.wall)
    hours = _labelled_number(timed.table, r"(time ?zone|tz|utc offset)", most_spread=0)
    return clock_name(3600 * hours) if hours is not None and abs(hours) <= 14 else None


def _conventional_clock(timed: TimedTable, timezone: str) -> str | None:
    if any(words(header) in _UTC_BY_CONVENTION for header in timed.columns):
        return "UTC"
    return timezone if _SAYS_LOCAL_TIME.search(words(" ".join(timed.columns))) else None


def _labelled_number(table: Table, label: str, most_spread: float) -> float | None:
    """The mean of the column with this label, or else the number beside or under that label in the preamble."""
    for header, column in table.cells.items():
        if re.match(label + r"\b", words(header)) and np.isfinite(values := plain_numbers(column)).any():
            return float(np.nanmean(values)) if np.nanmax(values) - np.nanmin(values) <= most_spread else None
    rows = [[part for cell in row for part in cell.split(":")] for row in table.preamble]
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for at in (at for at, cell in enumerate(row) if re.match(label + r"\b", words(cell))):
            for text in filter(cells.is_number, [*row[at + 1 : at + 2], *below[at : at + 1]]):
                return float(plain_numbers(pd.Series([text]))[0])
    return None


def _keeps_one_offset(clock: str, wall: np.ndarray) -> bool:
    return not np.ptp(seasonal_offsets(clock, _year(wall)))


def _standard_time(timezone: str, wall: np.ndarray) -> str:
    return clock_name(3600 * min(seasonal_offsets(timezone, _year(wall))))


def _year(wall: np.ndarray) -> int:
    """The year whose rules for summer time apply. It is the first, since zones have mostly given summer time up."""
    return pd.Timestamp(wall.min()).year


def _distinct(clocks: list[str], wall: np.ndarray) -> list[str]:
    """Drops each clock that gives the same instants as an earlier one, as standard time does in winter."""
    days, found = pd.DatetimeIndex(pd.unique(wall.astype("datetime64[D]")).astype("datetime64[s]")), dict[bytes, str]()
    for clock in clocks:
        found.setdefault(hours_from_utc(days + pd.Timedelta(hours=12), clock).tobytes(), clock)
    return list(found.values())


def _evidence(tables: Sequence[TimedTable], wall: np.ndarray, clocks: list[str], place: LoadSite) -> dict[str, float]:
    """The evidence against each clock."""
    against = dict.fromkeys(clocks, 0.0)
    if (changes := _follows_clock_changes(wall, place.timezone)) is not None:
        against = {clock: _CLOCK_CHANGE * float(_keeps_one_offset(clock, wall) == changes) for clock in clocks}
    longitude = _labelled_number(tables[0].table, "(longitude|lon|lng)", most_spread=_WIDEST_REGION)
    site = Site.of(
        place.timezone, longitude if longitude is not None and abs(longitude) <= 360 else place.longitude, _year(wall)
    )
    for variable, cycle in (("irradiance", IRRADIANCE), ("temperature", TEMPERATURE)):
        if (values := _values_of(variable, tables, wall)) is None:
            continue
        waves = daily_waves(values)
        misfits = {clock: misfit(waves, cycle, clock, site, place.timezone) for clock in clocks}
        known = {clock: one for clock, one in misfits.items() if one is not None}
        if len(known) == len(clocks) and min(known.values()) < _WORST_FIT:
            return {clock: against[clock] + known[clock] for clock in clocks}
    return against


def _follows_clock_changes(wall: np.ndarray, timezone: str) -> bool | None:
    """Whether the stamps skip and repeat the hours that the zone does. None if they span no change.

    A repeated hour that appears only once shows nothing, since many programs drop such duplicates.
    """
    rows = pd.Series(wall.astype("datetime64[h]").astype("datetime64[s]")).value_counts().sort_index()
    hours = pd.date_range(rows.index[0], rows.index[-1], freq="h").to_numpy().astype("datetime64[s]")
    summer, winter = localised(hours, timezone, True), localised(hours, timezone, False)
    votes = []
    for hour, is_skipped in zip(hours[summer != winter], np.isnat(summer)[summer != winter], strict=True):
        before, own, after = rows.reindex(hour + _HOUR * np.arange(-1, 2), fill_value=0)
        if is_skipped and (own or min(before, after)):
            votes.append(not own)
        elif not is_skipped and own > 1.5 * max(before, after) > 0:
            votes.append(True)
    return bool(np.mean(votes) >= 0.5) if votes else None


def _values_of(variable: str, tables: Sequence[TimedTable], wall: np.ndarray) -> pd.Series | None:
    """A column of this variable by wall time, whether or not it is a covariate. None if there is none."""
    first = tables[0].table.cells
    for header in (header for header in first if variable_of(header) == variable and holds_numbers(first[header])):
        try:
            values = np.concatenate([numbers(one.table, [header], ReadSettings(), Findings())[:, 0] for one in tables])
        except KoopcastError:  # raised again if the column is really read
            continue
        series = pd.Series(values, pd.DatetimeIndex(wall)).dropna()
        low, high = series.quantile([0.05, 0.95])
        series = series[series.between(2 * low - high, 2 * high - low)]  # without codes such as -9999
        if len(series):
            return series
    return None
