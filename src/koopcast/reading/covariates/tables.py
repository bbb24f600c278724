"""Parses tables of covariates, at any step, into `Rows` for each station, issue and member."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data import limits
from koopcast.data.load_data import LoadData
from koopcast.data.names import caseless
from koopcast.data.places import Place
from koopcast.data.timed_values import TimedValues
from koopcast.errors import KoopcastError
from koopcast.reading import cells
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.covariates.clock import LoadSite, weather_clock
from koopcast.reading.covariates.issue_times import issue_times
from koopcast.reading.covariates.records import Rows
from koopcast.reading.covariates.reports import Reports, values_to_use, without_flags
from koopcast.reading.covariates.stations import station_column
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.combine_columns import TimedTable, with_stamps
from koopcast.reading.time.parse_column import StampReader, date_texts, distinct
from koopcast.weather import variables
from koopcast.weather.source import WeatherSource

_GROUP = "station, issue and member"  # the header of a column that is added here; no file has it
_MOST_STATIONS = 20_000  # one for each series that one process is meant for
_MOST_MEMBERS = 1000  # the largest public ensembles have about 100
_MOST_FORECASTS = 2_000_000  # ten years of daily issues, for 50 members at 10 stations
_LONGEST_STEP = 6 * 3600  # seconds
_CODES_FOR_MISSING = (-9999, -999.9, -999, -99.9, 9999, 9999.9)


def fetched_tables(source: WeatherSource, frames: list[pd.DataFrame]) -> list[Table]:
    """A weather provider's answers, as tables like those of a user's files."""
    numbered = (frame.set_axis(pd.RangeIndex(1, len(frame) + 1)) for frame in frames)
    return [
        Table(f"{source.title}'s answer", frame, means_end_at_stamps=source.means_end_at_stamps) for frame in numbered
    ]


def holds_forecasts(table: Table) -> bool:
    return any(table.optional_column(label) for label in ("issued", "member"))


class Layout(NamedTuple):
    """How a source's tables are read. `settings.series` is the column that tells stations apart."""

    settings: ReadSettings
    is_like_the_load: bool = False  # True for `data.future`, whose stamps and series names follow the load's


class _Parsed(NamedTuple):
    table: Table  # as it was opened
    timed: TimedTable  # its rows of data, without the columns of station, issue and member
    columns: dict[str, str]  # by covariate: its header

    def labels(self, name: str | None) -> pd.Series | None:
        """The cells of a column of `table`, for the rows of `timed`. None if there is no such column."""
        header = name and self.table.optional_column(name)
        return self.table.cells[header].loc[self.timed.table.cells.index] if header else None


def rows_of(
    tables: list[Table],
    names: Sequence[str],
    layout: Layout,
    load: LoadData,
    findings: Findings,
    stations: Collection[str] = (),
) -> Iterator[Rows]:
    """The values of the covariates in `names`, from each table that has any of them.

    `stations` are those that the metadata names.
    """
    reader = StampReader(layout.settings, findings, lambda: date_texts(tables))
    all_parsed = []
    for table in tables:
        if columns := {name: header for name in names if (header := variables.column_for(name, table.cells))}:
            _check_label_counts(table, layout.settings.series)
            table = table if layout.is_like_the_load else without_flags(table, columns.values(), findings)
            labels = filter(
                None, (table.optional_column(one) for one in (layout.settings.series or "", "issued", "member") if one)
            )
            timed = with_stamps(replace(table, cells=table.cells.drop(columns=list(labels))), reader)
            all_parsed.append(_Parsed(table, timed, columns))
    # Tables with the same layout come from one service, so together they show its clock and its stations.
    alike: dict[Hashable, list[_Parsed]] = {}
    keys = [(tuple(one.table.cells), one.timed.clock, one.timed.stamps.offset is None) for one in all_parsed]
    for key, parsed in zip(keys, all_parsed, strict=True):
        alike.setdefault(key, []).append(parsed)
    settings = {
        key: layout.settings if layout.is_like_the_load else _settled(group, layout.settings, load, stations, findings)
        for key, group in alike.items()
    }
    for key, parsed in zip(keys, all_parsed, strict=True):
        yield from _rows_of_table(
            parsed, StampReader(settings[key], findings, reader.all_dates), load, layout.is_like_the_load
        )


def _settled(
    group: list[_Parsed], settings: ReadSettings, load: LoadData, stations: Collection[str], findings: Findings
) -> ReadSettings:
    """The settings, with the clock and the station column of these tables of weather."""
    first, timed = group[0], [one.timed for one in group]
    clock: str | None
    if settings.timezone and first.timed.stamps.offset is None and settings.inferences.examine_weather:
        longitude = None if load.coordinates is None else float(np.nanmean(load.coordinates[:, 0]))
        clock = weather_clock(timed, LoadSite(settings.timezone, longitude), settings, findings)
    else:
        stated = first.timed.clock if settings.inferences.examine_weather else None
        clock = settings.weather_clock or stated or settings.clock
    if first.labels(settings.series) is not None:
        return replace(settings, clock=clock)
    station = settings.usual_weather_station if first.labels(settings.usual_weather_station) is not None else None
    if station is None:
        forecasts = pd.concat(
            [
                pd.DataFrame({name: one.labels(name) for name in ("issued", "member")}, one.timed.table.cells.index)
                for one in group
            ]
        )
        numbers = forecasts.groupby(list(forecasts), dropna=False, sort=False).ngroup().to_numpy()
        if station := station_column(timed, numbers, first.columns.values(), {*stations, *load.series}):
            findings.note(f"{station!r} tells the stations apart. If not so, set data.weather_station.")
            findings.habits["usual_weather_station"] = station
            _check_label_counts(first.table, station)
    return replace(settings, clock=clock, series=station)


def _rows_of_table(source: _Parsed, reader: StampReader, load: LoadData, is_like_the_load: bool) -> Iterator[Rows]:
    settings, findings, (table, timed, columns) = reader.settings, reader.findings, source
    numbers, groups = _grouped(source, reader)
    grouped = replace(timed.table, cells=timed.table.cells.assign(**{_GROUP: numbers.astype(str)}))
    group_settings = replace(settings, covariates=tuple(columns.values()), targets=(), series=_GROUP)
    parsed = LoadTable(replace(timed, table=grouped, ends=False), group_settings, findings, has_load=False)
    length = int(parsed.step(None).astype(int)) if len(np.unique(parsed.wall)) > 1 else 3600
    if length > _LONGEST_STEP and not np.isin(np.nan_to_num(parsed.covariates), (0, 1)).all():
        raise KoopcastError(
            f"{table.name} has a value only every {length / 3600:g} hours. Give one at least every six."
        )
    # Covariates in the load's table were moved from their intervals' ends to their starts, so `data.future` moves too.
    shift = min(length, load.steps.length) * (is_like_the_load and timed.ends)
    clocks = _clocks(
        parsed, [station for station, _, _ in groups], load, "data.clock" if is_like_the_load else "data.weather_clock"
    )
    for portion in parsed.portions(clocks, np.timedelta64(0, "s")):
        order = np.lexsort((portion.instants, portion.ids))
        all_times, ids, by_name, ends = portion.instants[order].astype(np.int64), portion.ids[order], {}, {}
        for name, values in zip(columns, portion.covariates[order].T, strict=True):
            by_name[name], is_summed = values, False
            if not is_like_the_load:
                rows = np.flatnonzero(~np.isnan(values) & ~_are_codes(values, name, findings))
                reports = Reports(all_times[rows], ids[rows], values[rows], portion.lines[order[rows]])
                values[rows], is_summed = values_to_use(reports, timed, columns[name], reader)
            ends[name] = _mean_ends(columns[name], table, timed.ends or is_summed, settings, findings)
        for chosen in np.split(np.arange(len(ids)), np.flatnonzero(np.diff(ids)) + 1):
            times, readings, codes = all_times[chosen], {}, {}
            for name, values in ((name, column[chosen]) for name, column in by_name.items()):
                is_code = _are_codes(values, name, findings)
                spans = (times - shift, times - shift) if ends[name] is None else _intervals(times, length, ends[name])
                # A forecast that is all codes keeps them for the weather checks. Blanks would look like no forecast.
                if is_code.any() and not (is_code.all() and times[0] >= load.instant(load.known_steps).timestamp()):
                    codes[name] = TimedValues.of(spans[0], spans[1], np.where(is_code, values, np.nan))
                    values = np.where(is_code, np.nan, values)
                readings[name] = TimedValues.of(spans[0][::-1], spans[1][::-1], values[::-1])
            yield Rows(*groups[int(portion.names[ids[chosen[0]]][0])], readings, codes)


def _grouped(source: _Parsed, reader: StampReader) -> tuple[np.ndarray, list[tuple[str, float, str]]]:
    """Each row's group number, and each group's station, time of issue and member."""
    table, lines = source.table, source.timed.table.cells.index

    def encoded(labels: pd.Series | None) -> tuple[list[str], np.ndarray]:
        return ([""], np.zeros(len(lines), int)) if labels is None else distinct(cells.as_text(labels))

    stations, station_codes = encoded(source.labels(reader.settings.series))
    if reader.settings.inferences.examine_weather:  # a station's name may differ in letter case from row to row
        firsts: dict[str, int] = {}
        station_codes = np.array([firsts.setdefault(caseless(one), at) for at, one in enumerate(stations)])[
            station_codes
        ]
    members, member_codes = encoded(source.labels("member"))
    rows_of_data = replace(table, cells=table.cells.loc[lines])
    times_of_issue = issue_times(rows_of_data, table.optional_column("issued"), reader)
    keys = pd.DataFrame({"station": station_codes, "issued": times_of_issue, "member": member_codes})
    group = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    forecasts, fix = int(group.max(initial=0)) + 1, "Keep fewer issues: one or two a day is enough."
    limits.check_size(table.name, forecasts, _MOST_FORECASTS, "forecasts (stations, issues and members)", fix)
    first_rows = keys.iloc[np.unique(group, return_index=True)[1]].to_numpy()
    return group, [(stations[int(station)], issued, members[int(member)]) for station, issued, member in first_rows]


def _check_label_counts(table: Table, station: str | None) -> None:
    for label, most, kind, fix in (
        (station, _MOST_STATIONS, "stations", "Keep only the stations near the load."),
        ("member", _MOST_MEMBERS, "members", "Keep only the first 48, which are all that are sampled."),
    ):
        if header := label and table.optional_column(label):
            limits.check_size(table.name, table.cells[header].nunique(), most, kind, fix)


def _are_codes(values: np.ndarray, name: str, findings: Findings) -> np.ndarray:
    is_code = np.isin(values, _CODES_FOR_MISSING) & (variables.kind_of(name) is not None)
    if is_code.any():
        findings.note(f"{values[is_code][0]:g} in {name!r} is taken for a missing value.")
    return is_code


def _mean_ends(header: str, table: Table, ends: bool, settings: ReadSettings, findings: Findings) -> bool | None:
    """For a mean over an interval, whether its stamp marks the interval's end. None for a value at an instant."""
    if not variables.is_interval_mean(header):
        return None
    ends = ends or table.means_end_at_stamps or variables.ends_at_its_stamp(header)
    if not ends and settings.inferences.examine_weather and variables.ends_at_its_stamp(header, is_any_service=True):
        ends = True
        findings.note_inference()
    findings.note(f"{header!r} is taken for the mean over the interval {'before' if ends else 'after'} each stamp.")
    return ends


def _intervals(times: np.ndarray, usual: int, ends: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """The start and the end of each value's interval.

    A forecast's step often grows with its lead. So a distance between stamps counts as a step if it recurs, and
    otherwise as a gap.
    """
    gaps = np.pad(np.diff(times), 2)
    is_step = ((gaps[1:-1] == gaps[:-2]) | (gaps[1:-1] == gaps[2:])) & (gaps[1:-1] > 0) & (gaps[1:-1] <= _LONGEST_STEP)
    lengths = pd.Series(gaps[1:-1]).where(is_step).ffill().bfill().fillna(usual).to_numpy(np.int64)
    return (times - lengths[:-1], times) if ends else (times, times + lengths[1:])


def _clocks(parsed: LoadTable, stations: list[str], load: LoadData, key: str) -> Metadata:
    """The zone for stamps that have none: the load's, or for a station named after a series, that series' zone.

    `key` is the setting that names another clock.
    """
    name, settings = parsed.table.name, parsed.settings
    if (parsed.stated_zone or settings.weather_clock) and load.start.tz is None:
        raise KoopcastError(f"The stamps of {name} have a zone, and the load's have none. Set data.timezone.")
    if parsed.stated_zone or settings.clock or load.start.tz is None:
        return Metadata(None, Place(settings.timezone))
    if settings.timezone:
        parsed.findings.note(
            f"The stamps were read in {settings.timezone}. If not, name their zone in the header, as in 'time (UTC)'."
        )
        return Metadata(None, Place(settings.timezone))
    zones = {series: place.timezone for series, place in zip(load.series, load.places, strict=True)}
    if zones.keys().isdisjoint(stations):
        raise KoopcastError(
            f"The stamps of {name} have no zone, and the load has no single one. Set {key}, give them offsets, or name "
            "their zone in the header, as in 'time (UTC)'."
        )
    parsed.findings.note(f"The stamps were read in the zone of each station's series. If not so, set {key}.")
    station_zones = [zones.get(station, load.places[0].timezone) for station in stations]
    return Metadata(pd.DataFrame({"series": map(str, range(len(stations))), "timezone": station_zones}), Place())
