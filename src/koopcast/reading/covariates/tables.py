"""Parses tables of covariates, at any step, into `Rows` for each station, issue and member."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data import limits
from koopcast.data.load_data import LoadData
from koopcast.data.names import folded
from koopcast.data.places import Place
from koopcast.data.timed_values import TimedValues
from koopcast.errors import KoopcastError
from koopcast.reading import cells
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.covariates.records import Rows
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.combine_columns import with_stamps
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


def label_column(table: Table, label: str) -> str | None:
    return next((name for name in table.cells if folded(name) == folded(label)), None)


def holds_forecasts(table: Table) -> bool:
    return any(label_column(table, label) for label in ("issued", "member"))


class Layout(NamedTuple):
    """How a source's tables are read. `settings.series` is the column that tells stations apart."""

    settings: ReadSettings
    is_like_the_load: bool = False  # True for `data.future`, whose stamps and series names follow the load's


def rows_of(
    tables: list[Table], names: Sequence[str], layout: Layout, load: LoadData, findings: Findings
) -> Iterator[Rows]:
    """The values of the covariates in `names`, from each table that has any of them."""
    reader = StampReader(layout.settings, findings, lambda: date_texts(tables))
    for table in tables:
        columns = {name: header for name in names if (header := variables.column_for(name, table.cells))}
        if columns:
            yield from _rows_of_table(table, columns, reader, load, layout.is_like_the_load)


def _rows_of_table(
    table: Table, columns: dict[str, str], reader: StampReader, load: LoadData, is_like_the_load: bool
) -> Iterator[Rows]:
    settings, findings = reader.settings, reader.findings
    frame, groups = _grouped(table, reader)
    timed = with_stamps(replace(table, cells=frame), reader)
    group_settings = replace(settings, covariates=tuple(columns.values()), targets=(), series=_GROUP)
    parsed = LoadTable(replace(timed, ends=False), group_settings, findings, has_load=False)
    length = int(parsed.step(None).astype(int)) if len(np.unique(parsed.wall)) > 1 else 3600
    if length > _LONGEST_STEP and not np.isin(np.nan_to_num(parsed.covariates), (0, 1)).all():
        raise KoopcastError(
            f"{table.name} has a value only every {length / 3600:g} hours. Give one at least every six."
        )
    # Covariates in the load's table were moved from their intervals' ends to their starts, so `data.future` moves too.
    shift = min(length, load.steps.length) * (is_like_the_load and timed.ends)
    ends = {name: _mean_ends(header, table, timed.ends, findings) for name, header in columns.items()}
    for portion in parsed.portions(
        _clocks(parsed, [station for station, _, _ in groups], load), np.timedelta64(0, "s")
    ):
        order = np.lexsort((portion.instants, portion.ids))
        for chosen in np.split(order, np.flatnonzero(np.diff(portion.ids[order])) + 1):
            times, readings, codes = portion.instants[chosen].astype(np.int64), {}, {}
            for name, values in zip(columns, portion.covariates[chosen].T, strict=True):
                is_code = _are_codes(values, name, findings)
                if not is_like_the_load:
                    _check_no_clash(times[~is_code], values[~is_code], table, name)
                spans = (times - shift, times - shift) if ends[name] is None else _intervals(times, length, ends[name])
                # A forecast that is all codes keeps them for the weather checks. Blanks would look like no forecast.
                if is_code.any() and not (is_code.all() and times[0] >= load.instant(load.known_steps).timestamp()):
                    codes[name] = TimedValues.of(spans[0], spans[1], np.where(is_code, values, np.nan))
                    values = np.where(is_code, np.nan, values)
                readings[name] = TimedValues.of(spans[0][::-1], spans[1][::-1], values[::-1])
            yield Rows(*groups[int(portion.names[portion.ids[chosen[0]]][0])], readings, codes)


def _grouped(table: Table, reader: StampReader) -> tuple[pd.DataFrame, list[tuple[str, float, str]]]:
    """Replaces the columns of station, issue and member by one column of group numbers.

    Returns the new cells, and each group's station, time of issue and member.
    """

    def encoded(header: str | None) -> tuple[list[str], np.ndarray]:
        return distinct(cells.as_text(table.cells[header])) if header else ([""], 0 * table.cells.index)

    headers = [label_column(table, label or _GROUP) for label in (reader.settings.series, "issued", "member")]
    station_header, issued_header, member_header = headers
    stations, station_codes = encoded(station_header)
    members, member_codes = encoded(member_header)
    times_of_issue = issue_times(table, issued_header, reader)
    keys = pd.DataFrame({"station": station_codes, "issued": times_of_issue, "member": member_codes})
    group = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    _check_label_counts(table.name, stations, members, group)
    first_rows = keys.iloc[np.unique(group, return_index=True)[1]].to_numpy()
    groups = [(stations[int(station)], issued, members[int(member)]) for station, issued, member in first_rows]
    return table.cells.drop(columns=[name for name in headers if name]).assign(**{_GROUP: group.astype(str)}), groups


def _check_label_counts(name: str, stations: Sequence[str], members: Sequence[str], group: np.ndarray) -> None:
    """`group` gives each row the number of its combination of station, issue and member."""
    limits.check_size(name, len(stations), _MOST_STATIONS, "stations", "Keep only the stations near the load.")
    fix = "Keep only the first 48, which are all that are sampled."
    limits.check_size(name, len(members), _MOST_MEMBERS, "members", fix)
    forecasts, fix = int(group.max(initial=0)) + 1, "Keep fewer issues: one or two a day is enough."
    limits.check_size(name, forecasts, _MOST_FORECASTS, "forecasts (stations, issues and members)", fix)


def _are_codes(values: np.ndarray, name: str, findings: Findings) -> np.ndarray:
    is_code = np.isin(values, _CODES_FOR_MISSING) & (variables.kind_of(name) is not None)
    if is_code.any():
        findings.note(f"{values[is_code][0]:g} in {name!r} is taken for a missing value.")
    return is_code


def _check_no_clash(times: np.ndarray, values: np.ndarray, table: Table, name: str) -> None:
    """Refuses two different values for the same time."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if (clash := (np.diff(times) == 0) & (np.diff(values) != 0)).any():
        raise KoopcastError(
            f"{table.name} has two values of {name!r} for {pd.Timestamp(times[clash.argmax()], unit='s')}. Tell them "
            "apart with a column named station, issued or member, or remove one."
        )


def _mean_ends(header: str, table: Table, ends: bool, findings: Findings) -> bool | None:
    """For a mean over an interval, whether its stamp marks the interval's end. None for a value at an instant."""
    if not variables.is_interval_mean(header):
        return None
    ends = ends or table.means_end_at_stamps or variables.ends_at_its_stamp(header)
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


def _clocks(parsed: LoadTable, stations: list[str], load: LoadData) -> Metadata:
    """The zone for stamps that have none: the load's, or for a station named after a series, that series' zone."""
    settings = parsed.settings
    zones = {name: place.timezone for name, place in zip(load.series, load.places, strict=True)}
    if not (parsed.stated_zone or settings.clock or settings.timezone) and load.start.tz and set(stations) & set(zones):
        station_zones = [zones.get(station, load.places[0].timezone) for station in stations]
        return Metadata(
            pd.DataFrame({"series": map(str, range(len(station_zones))), "timezone": station_zones}), Place()
        )
    _check_clock(parsed, load, parsed.findings)
    return Metadata(None, Place(settings.timezone))


def _check_clock(parsed: LoadTable, load: LoadData, findings: Findings) -> None:
    name, settings = parsed.table.name, parsed.settings
    if parsed.stated_zone and load.start.tz is None:
        raise KoopcastError(f"The stamps of {name} have a zone, and the load's have none. Set data.timezone.")
    if not parsed.stated_zone and load.start.tz is not None:
        if not (clock := settings.clock or settings.timezone):
            raise KoopcastError(
                f"The stamps of {name} have no zone, and the load has no single one. Set data.clock, give them "
                "offsets, or name their zone in the header, as in 'time (UTC)'."
            )
        findings.note(f"The stamps were read in {clock}. If not so, name their zone in the header, as in 'time (UTC)'.")


def issue_times(table: Table, header: str | None, reader: StampReader) -> np.ndarray:
    """Each row's time of issue in seconds from 1970; NaN where the cell is empty."""
    times = np.full(len(table.cells), np.nan)
    if header is None:
        return times
    codes, written = pd.factorize(table.cells[header])
    column = pd.Series(written).infer_objects()
    filled = np.array([not cells.is_missing(str(cell)) for cell in written], dtype=bool)
    if not filled.any():
        return times
    stamps = reader.column(column[filled])
    if stamps.unread.any():
        raise KoopcastError(
            f"Cannot read {column[filled][stamps.unread].iloc[0]!r} in {table.name} as a time of issue."
        )
    offsets = np.full(filled.sum(), np.nan) if stamps.offset is None else stamps.offset
    clock = Place(reader.settings.clock or _header_clock(table, reader) or reader.settings.timezone)
    local = [clock.instant(pd.Timestamp(wall)).timestamp() for wall in stamps.wall[np.isnan(offsets)]]
    seconds = stamps.wall.astype(np.int64) - offsets
    seconds[np.isnan(offsets)] = local
    distinct_times = np.full(len(written) + 1, np.nan)
    distinct_times[:-1][filled] = seconds
    return distinct_times[codes]


def _header_clock(table: Table, reader: StampReader) -> str | None:
    """The single zone of the table's stamps, if they state one. Times of issue with no offset are read in it."""
    others = table.cells.drop(columns=label_column(table, "issued")).head(200)
    timed = with_stamps(replace(table, cells=others), StampReader(reader.settings, Findings(), reader.all_dates))
    is_utc = timed.stamps.offset is not None and not np.nan_to_num(timed.stamps.offset).any()
    return timed.clock or timed.stamps.zone or ("UTC" if is_utc else None)
