"""From tables of covariates, at any step, to `Record`s: what was observed, and each forecast as it was issued."""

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

_GROUP = "station, issue and member"  # a header that no file has
_MOST_STATIONS = 20_000  # one for each series that one process is meant for
_MOST_MEMBERS = 1000  # the largest public ensembles have about 100
_MOST_FORECASTS = 2_000_000  # ten years of daily issues, for 50 members at 10 stations
_LONGEST_STEP = 6 * 3600
_CODES_FOR_MISSING = (-9999, -999.9, -999, -99.9, 9999, 9999.9)


def fetched_tables(frames: list[pd.DataFrame]) -> list[Table]:
    """Open-Meteo's answers, as tables like those of a user's files."""
    numbered = (frame.set_axis(pd.RangeIndex(1, len(frame) + 1)) for frame in frames)
    return [Table("Open-Meteo's answer", frame, means_end_at_stamps=True) for frame in numbered]


def label_column(table: Table, label: str) -> str | None:
    return next((name for name in table.cells if folded(name) == folded(label)), None)


def holds_forecasts(table: Table) -> bool:
    return any(label_column(table, label) for label in ("issued", "member"))


class Layout(NamedTuple):
    """How a source's tables are read. `settings.series` is the column that tells stations apart."""

    settings: ReadSettings
    is_like_the_load: bool = False  # its stamps mark what the load's do, and it may name the load's series


def rows_of(
    tables: list[Table], names: Sequence[str], layout: Layout, load: LoadData, findings: Findings
) -> Iterator[Rows]:
    reader = StampReader(layout.settings, findings, lambda: date_texts(tables))
    for table in tables:
        columns = {name: header for name in names if (header := variables.column_for(name, table.cells))}
        if columns:
            yield from _rows(table, columns, reader, load, layout.is_like_the_load)


def _rows(
    table: Table, columns: dict[str, str], reader: StampReader, load: LoadData, is_like_the_load: bool
) -> Iterator[Rows]:
    settings, findings = reader.settings, reader.findings
    labels = [label_column(table, label or _GROUP) for label in (settings.series, "issued", "member")]
    texts = [distinct(cells.as_text(table.cells[name])) if name else ([""], 0 * table.cells.index) for name in labels]
    keys = pd.DataFrame(
        {"station": texts[0][1], "issued": _issue_times(table, labels[1], reader), "member": texts[2][1]}
    )
    group = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    _check_label_counts(table.name, texts[0][0], texts[2][0], group)
    firsts = keys.iloc[np.unique(group, return_index=True)[1]].to_numpy()
    groups = [(texts[0][0][int(station)], issued, texts[2][0][int(member)]) for station, issued, member in firsts]
    frame = table.cells.drop(columns=[name for name in labels if name]).assign(**{_GROUP: group.astype(str)})
    timed = with_stamps(replace(table, cells=frame), reader)
    own = replace(settings, covariates=tuple(columns.values()), targets=(), series=_GROUP)
    parsed = LoadTable(replace(timed, ends=False), own, findings, has_load=False)
    length = int(parsed.step(None).astype(int)) if len(np.unique(parsed.wall)) > 1 else 3600
    if length > _LONGEST_STEP and not np.isin(np.nan_to_num(parsed.covariates), (0, 1)).all():
        raise KoopcastError(
            f"{table.name} has a value only every {length / 3600:g} hours. Give one at least every six."
        )
    # A future that is stamped as the load is moves as the load's own past covariates did.
    shift = min(length, load.steps.length) * (is_like_the_load and timed.ends)
    ends = {name: _mean_ends(header, table, timed.ends, findings) for name, header in columns.items()}
    for portion in parsed.portions(_clocks(parsed, [one[0] for one in groups], load), np.timedelta64(0, "s")):
        order = np.lexsort((portion.instants, portion.ids))
        for chosen in np.split(order, np.flatnonzero(np.diff(portion.ids[order])) + 1):
            times, readings, codes = portion.instants[chosen].astype(np.int64), {}, {}
            for name, values in zip(columns, portion.covariates[chosen].T, strict=True):
                is_code = _are_codes(values, name, findings)
                if not is_like_the_load:
                    _check_single(times[~is_code], values[~is_code], table, name)
                spans = (times - shift, times - shift) if ends[name] is None else _intervals(times, length, ends[name])
                # A forecast of nothing but codes is left for the weather checks. As blanks, it would look forgotten.
                if is_code.any() and not (is_code.all() and times[0] >= load.instant(load.known_steps).timestamp()):
                    codes[name] = TimedValues.of(spans[0], spans[1], np.where(is_code, values, np.nan))
                    values = np.where(is_code, np.nan, values)
                readings[name] = TimedValues.of(spans[0][::-1], spans[1][::-1], values[::-1])
            yield Rows(*groups[int(portion.names[portion.ids[chosen[0]]][0])], readings, codes)


def _check_label_counts(name: str, stations: Sequence[str], members: Sequence[str], group: np.ndarray) -> None:
    """`group` gives each row the number of its combination of station, issue and member."""
    limits.check_size(name, len(stations), _MOST_STATIONS, "stations", "Keep only the stations near the load.")
    fix = "Keep only the first 48, which are all that are used."
    limits.check_size(name, len(members), _MOST_MEMBERS, "members", fix)
    forecasts, fix = int(group.max(initial=0)) + 1, "Keep fewer issues: one or two a day is enough."
    limits.check_size(name, forecasts, _MOST_FORECASTS, "forecasts (stations, issues and members)", fix)


def _are_codes(values: np.ndarray, name: str, findings: Findings) -> np.ndarray:
    is_code = np.isin(values, _CODES_FOR_MISSING) & (variables.kind_of(name) is not None)
    if is_code.any():
        findings.note(f"{values[is_code][0]:g} in {name!r} is taken for a missing value.")
    return is_code


def _check_single(times: np.ndarray, values: np.ndarray, table: Table, name: str) -> None:
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if (clash := (np.diff(times) == 0) & (np.diff(values) != 0)).any():
        raise KoopcastError(
            f"{table.name} has two values of {name!r} for {pd.Timestamp(times[clash.argmax()], unit='s')}. Tell them "
            "apart with a column named station, issued or member, or remove one."
        )


def _mean_ends(header: str, table: Table, ends: bool, findings: Findings) -> bool | None:
    """Whether its stamps end the intervals that its values are the means of; None if they are of instants."""
    if not variables.is_interval_mean(header):
        return None
    ends = ends or table.means_end_at_stamps or variables.ends_at_its_stamp(header)
    findings.note(f"{header!r} is taken for the mean over the interval {'before' if ends else 'after'} each stamp.")
    return ends


def _intervals(times: np.ndarray, usual: int, ends: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """A forecast's step often grows with its lead. So a distance that recurs is a step, and any other a gap."""
    gaps = np.pad(np.diff(times), 2)
    is_step = ((gaps[1:-1] == gaps[:-2]) | (gaps[1:-1] == gaps[2:])) & (gaps[1:-1] > 0) & (gaps[1:-1] <= _LONGEST_STEP)
    lengths = pd.Series(gaps[1:-1]).where(is_step).ffill().bfill().fillna(usual).to_numpy(np.int64)
    return (times - lengths[:-1], times) if ends else (times, times + lengths[1:])


def _clocks(parsed: LoadTable, stations: list[str], load: LoadData) -> Metadata:
    """For stamps with no zone: the load's clock, or each station's own if it is one of the load's series."""
    settings, zones = (
        parsed.settings,
        {name: place.timezone for name, place in zip(load.series, load.places, strict=True)},
    )
    if not (parsed.stated_zone or settings.clock or settings.timezone) and load.start.tz and set(stations) & set(zones):
        own = [zones.get(station, load.places[0].timezone) for station in stations]
        return Metadata(pd.DataFrame({"series": map(str, range(len(own))), "timezone": own}), Place())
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


def _issue_times(table: Table, header: str | None, reader: StampReader) -> np.ndarray:
    """In seconds; NaN where the cell is empty."""
    times = np.full(len(table.cells), np.nan)
    if header is None:
        return times
    codes, written = pd.factorize(table.cells[header])
    column = pd.Series(written).infer_objects()
    filled = np.array([not cells.is_missing(str(one)) for one in written], dtype=bool)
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
    each = np.full(len(written) + 1, np.nan)
    each[:-1][filled] = seconds
    return each[codes]


def _header_clock(table: Table, reader: StampReader) -> str | None:
    """Times of issue with no offset are on the same clock as the table's stamps, if those are all in one zone."""
    others = table.cells.drop(columns=label_column(table, "issued")).head(200)
    timed = with_stamps(replace(table, cells=others), StampReader(reader.settings, Findings(), reader.all_dates))
    is_utc = timed.stamps.offset is not None and not np.nan_to_num(timed.stamps.offset).any()
    return timed.clock or timed.stamps.zone or ("UTC" if is_utc else None)
