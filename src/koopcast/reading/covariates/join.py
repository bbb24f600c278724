"""Joins `data.future` and `data.weather` to the load."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from koopcast.config.durations import describe
from koopcast.data.arrays import runs
from koopcast.data.load_data import LoadData
from koopcast.data.steps import Steps
from koopcast.data.timed_values import TimedValues
from koopcast.data.weather_records import Record, Site, WeatherRecords
from koopcast.errors import KoopcastError, listing, suggestion
from koopcast.reading import cells
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.columns.numbers import holds_numbers
from koopcast.reading.covariates.other_names import with_names
from koopcast.reading.covariates.records import Rows, codes_of, records_of
from koopcast.reading.covariates.tables import Layout, fetched_tables, holds_forecasts, rows_of
from koopcast.reading.formats.sources import open_tables
from koopcast.reading.provenance import provenance_of
from koopcast.reading.remembered import OPTIONAL_COVARIATES, USUAL_STATIONS, WEATHER_HABITS, WEATHER_VARIABLES
from koopcast.reading.table import Findings, Inferences, ReadSettings, Table
from koopcast.weather import variables
from koopcast.weather.checks import units

_LONGEST_FUTURE_DAYS = 367


def with_future_and_weather(
    load: LoadData, arguments: dict[str, Any], settings: ReadSettings, metadata: Metadata, findings: Findings
) -> LoadData:
    """`load` already has a column for every covariate, which is NaN if the load's own table lacks that covariate."""
    sources = {"future": _open("future", (), arguments, settings, findings)} if "future" in arguments else {}
    stations = metadata.stations(load.series)
    if source := provenance_of(load).weather_source:
        sources["weather"], stations = fetched_tables(source, source.tables()), source.stations
        findings.note(f"{source.credit}, for {source.station_count} place(s).")
    elif "weather" in arguments:
        sources["weather"] = _open("weather", load.covariate_names, arguments, settings, findings)
        if settings.weather_station and not arguments.get(WEATHER_VARIABLES):
            has_it = [table for table in sources["weather"] if table.optional_column(settings.weather_station)]
            (has_it or sources["weather"])[0].column(settings.weather_station, "data.weather_station")
    future, weather = sources.get("future", []), sources.get("weather", [])
    if weather and not load.covariate_names:
        raise KoopcastError(
            f"Name the weather's columns in data.covariates. {weather[0].name} has "
            f"{listing(name for name, column in weather[0].cells.items() if holds_numbers(column))}."
        )
    weather_names = _weather_names(load, future, weather, arguments.get(WEATHER_VARIABLES, ()))
    _check_all_are_found(load, sources, arguments.get(OPTIONAL_COVARIATES, ()))
    clock = _shared_clock(load, settings)
    header_lists = [settings.covariates, *(table.cells for table in (*future, *weather))]
    stated_units = _stated_units(load.covariate_names, header_lists)
    load = replace(load, covariate_units=load.covariate_units | stated_units)
    if future:
        exact_names = [name for name in load.covariate_names if name not in weather_names]
        layout = _future_layout(settings, future, clock, load.series)
        load = _with_future(load, _read_rows("future", future, exact_names, layout, load, findings))
    if not weather_names:
        return load

    load_end = load.instant(load.known_steps).timestamp()
    layout = _future_layout(settings, future, clock, None)
    future_rows = _read_rows("future", future, weather_names, layout, load, findings)
    all_rows = [_without_past_observations(rows, load_end) for rows in future_rows]
    named_stations = {station for own in stations.values() for station in own}
    all_rows += _read_rows(
        "weather", weather, weather_names, _weather_layout(settings, clock), load, findings, named_stations
    )
    weather_units = {name: stated_units[name] for name in weather_names if name in stated_units}
    load = _with_weather(load, all_rows, weather_names, stations, weather_units, arguments.get(USUAL_STATIONS, ()))
    _check_records(load, findings, continues_a_model=bool(arguments.get(WEATHER_VARIABLES)))
    return load


def _open(
    key: str, names: Sequence[str], arguments: dict[str, Any], settings: ReadSettings, findings: Findings
) -> list[Table]:
    """The source's tables. The covariates in `names` are also sought under other headers."""
    source_findings = Findings()
    encoding = settings.encoding if key == "future" else None
    tables = open_tables(
        arguments[key], ReadSettings(encoding=encoding, inferences=settings.inferences), source_findings
    )
    if settings.inferences.examine_weather:
        tables = [with_names(table, names, source_findings) for table in tables]
    _hand_on(source_findings, key, findings)
    return tables


def _read_rows(
    key: str,
    tables: list[Table],
    names: Sequence[str],
    layout: Layout,
    load: LoadData,
    findings: Findings,
    stations: Collection[str] = (),
) -> list[Rows]:
    source_findings = Findings()
    rows = list(rows_of(tables, names, layout, load, source_findings, stations))
    _hand_on(source_findings, key, findings)
    return rows


def _hand_on(source_findings: Findings, key: str, load_findings: Findings) -> None:
    for note in source_findings.notes:
        if note not in load_findings.notes:
            load_findings.note(f"In data.{key}: {note}")
    load_findings.has_inferences |= source_findings.has_inferences
    found = {name: one for name, one in source_findings.habits.items() if name in WEATHER_HABITS}
    load_findings.habits |= found
    load_findings.settings |= {name.removeprefix("usual_"): one for name, one in found.items()}


def _weather_layout(settings: ReadSettings, timezone: str | None) -> Layout:
    """The weather comes from another publisher than the load, so few of the load's settings apply to it."""
    own = {key: getattr(settings, key) for key in ("clock", "weather_clock", *WEATHER_HABITS)}
    inferences = Inferences(examine_weather=settings.inferences.examine_weather)
    series = settings.weather_station or "station"
    return Layout(
        ReadSettings(series=series, timezone=timezone, usual_dates=settings.dates, inferences=inferences, **own)
    )


def _weather_names(
    load: LoadData, future: list[Table], weather: list[Table], model_weather: Sequence[str]
) -> list[str]:
    """The covariates that are treated as weather, whose future values are forecasts and not exact.

    A covariate in `data.future` counts if that table has issues or members, or if the model was fitted with the
    covariate as weather.
    """
    forecast_names = load.covariate_names if any(map(holds_forecasts, future)) else model_weather
    return [
        name
        for name in load.covariate_names
        if _is_in(name, weather) or (name in forecast_names and _is_in(name, future))
    ]


def _without_past_observations(rows: Rows, load_end: float) -> Rows:
    """Rows of `data.future` that have no issue and no member count only from the load's end."""
    if rows.member or not math.isnan(rows.issued):
        return rows
    return rows._replace(readings={name: readings.since(load_end) for name, readings in rows.readings.items()})


def _is_in(name: str, tables: list[Table]) -> bool:
    return any(variables.column_for(name, table.cells) for table in tables)


def _shared_clock(load: LoadData, settings: ReadSettings) -> str | None:
    """The zone for stamps that have none: the load's zone, if the user gave it and all the series share it."""
    zones = {place.timezone for place in load.places}
    is_stated = settings.timezone or (zones - {"UTC"} and not any(str(zone).startswith(("+", "-")) for zone in zones))
    return zones.pop() if len(zones) == 1 and is_stated else None


def _future_layout(
    settings: ReadSettings, tables: list[Table], clock: str | None, series: Sequence[str] | None
) -> Layout:
    """`data.future` is written like the load's table, and may have its id column.

    If `series` are given, a column counts as the id column only if it names some of them.
    """

    def tells_apart(label: str) -> bool:
        columns = [cells.as_text(table.cells[name]) for table in tables if (name := table.optional_column(label))]
        return any(series is None or set(column.unique().to_pylist()) & set(series) for column in columns)

    label = None
    if tables:
        others = [name for name in tables[0].cells if series and not variables.column_for(name, settings.covariates)]
        label = next((name for name in (settings.series, "station", *others) if name and tells_apart(name)), None)
    return Layout(
        replace(settings, time=(), sheet=None, series=label, timezone=clock, usual_ends=None, weather_clock=None),
        is_like_the_load=True,
    )


def _check_all_are_found(load: LoadData, sources: dict[str, list[Table]], optional: Sequence[str]) -> None:
    for key, tables in sources.items():
        headers = [header for table in tables for header in table.cells]
        unknown = [name for name in load.covariate_names if not _is_in(name, tables)]
        if key == "weather" and len(unknown) < len(load.covariate_names):
            in_table = ~np.isnan(load.covariates).all(axis=(0, 1))
            unknown = [
                name for name in unknown if not in_table[load.covariate_names.index(name)] and name not in optional
            ]
        elif len(unknown) < len(load.covariate_names):
            continue
        if unknown:
            raise KoopcastError(
                f"data.covariates: data.{key} has no column {unknown[0]!r}.{suggestion(unknown[0], headers)} "
                f"Its columns are {listing(dict.fromkeys(headers), 20)}."
            )


def _with_future(load: LoadData, all_rows: list[Rows]) -> LoadData:
    """Adds values that are taken as exact. They fill blanks in the past, but never replace an observation."""
    records = records_of(all_rows, load.steps)
    coded = [Record(variable_codes) for rows in all_rows for variable_codes in rows.codes.values()]
    load = _extended(load, [*records.values(), *coded])
    named_series = [station for station in dict.fromkeys(station for station, _ in records) if station in load.series]
    covariates = np.repeat(
        load.covariates, len(load.series) if named_series and len(load.covariates) == 1 else 1, axis=0
    )
    is_ahead = np.arange(load.steps.size) >= load.known_steps
    for (station, name), (readings, _) in records.items():
        if station and station not in load.series:
            continue
        column = covariates[
            load.positions([station])[0] if station else slice(None), :, load.covariate_names.index(name)
        ]
        values = _flags_on(readings, load.steps) if np.isin(readings.values, (0, 1)).all() else readings.on(load.steps)
        np.copyto(column, values, where=~np.isnan(values) & (is_ahead | np.isnan(column)))
        first = column.reshape(-1, load.steps.size)[0]
        units.check_no_jump(name, first[: load.known_steps], first[load.known_steps :], load.day)
    # Codes for missing values stay in the rows ahead, as in the load's own table, for the weather checks to name.
    for (station, name), codes in codes_of(all_rows).items():
        rows = (codes[:, 0].astype(np.int64) - load.steps.first) // load.steps.length
        is_kept = (rows >= load.known_steps) & (rows < load.steps.size)
        if not station or station in named_series:
            series = load.positions([station])[0] if station else slice(None)
            covariates[series, rows[is_kept], load.covariate_names.index(name)] = codes[is_kept, 2]
    return replace(
        load,
        covariates=covariates[:1] if np.array_equal(covariates[1:], covariates[:-1], equal_nan=True) else covariates,
    )


def _flags_on(readings: TimedValues, steps: Steps) -> np.ndarray:
    """Lays a 0/1 flag on the steps. Each value holds until the next, for at most the flag's own step or a day."""
    latest = np.searchsorted(readings.starts, steps.starts, side="right") - 1
    flag_step = np.diff(readings.starts).min(initial=86400 if len(readings.starts) > 1 else steps.length)
    if flag_step < steps.length:
        return readings.on(steps)  # flags at a finer step than the load's are averaged, as in the load's table
    is_known = (latest >= 0) & (steps.starts - readings.starts[latest] < flag_step)
    return np.where(is_known, readings.values[latest], np.nan)


def _extended(load: LoadData, records: Iterable[Record]) -> LoadData:
    """Adds rows to the load, as far ahead as the records reach."""
    steps = load.steps
    ends = [steps.stop]
    for observed, issues in records:
        ends += [issue.end(steps.length) for issue in issues]
        ends += [observed.reach] if len(observed.values) else []
    return load.rows(0, max(min(steps.row(max(ends)), load.known_steps + _LONGEST_FUTURE_DAYS * load.day), steps.size))


def _stated_units(names: Sequence[str], tables: list[Iterable[str]]) -> dict[str, str]:
    """The unit that the headers give for each covariate. All the tables must agree on it."""
    found: dict[str, str] = {}
    for name in names:
        headers = [name, *(variables.column_for(name, table) for table in tables)]
        for unit in filter(None, (variables.unit_of(header) for header in headers if header)):
            units.check_units_agree(name, found.setdefault(name, unit), unit)
    return found


def _with_weather(
    load: LoadData,
    all_rows: list[Rows],
    names: list[str],
    named: dict[str, tuple[str, ...]],
    found_units: dict[str, str],
    usual_stations: Sequence[str],
) -> LoadData:
    records, steps = records_of(all_rows, load.steps), load.steps
    stations = list(dict.fromkeys(station for station, _ in records))
    if not records:
        raise KoopcastError(f"The weather has no values for {listing(names)}.")
    named = _checked_stations(load, named, stations, usual_stations)
    is_as_issued = any(math.isfinite(issue.issued) for record in records.values() for issue in record.issues)
    weather = WeatherRecords(tuple(names), records, steps.length, named, found_units, is_as_issued, codes_of(all_rows))
    # The load's own table may hold observations too, against which the forecasts are then verified.
    first_row_at: dict[Site, int] = {}
    for position, series in enumerate(load.series):
        first_row_at.setdefault(weather.equal_weight_site(series), position)
    for station, name in product(stations, names):
        if (row := first_row_at.get(((station, 1),))) is not None:
            values = load.covariates[row % len(load.covariates), : load.known_steps, load.covariate_names.index(name)]
            starts = steps.starts[: load.known_steps]
            observed = TimedValues.of(starts, starts + steps.length * variables.is_interval_mean(name), values)
            records[station, name] = Record(observed).over(records.get((station, name), Record()))
    return replace(_extended(load, records.values()), weather=weather)


def _checked_stations(
    load: LoadData, named: dict[str, tuple[str, ...]], stations: list[str], usual: Sequence[str]
) -> dict[str, tuple[str, ...]]:
    """The stations of each series: those `named` in the metadata, or else a station that has the series' own name.

    A series that has neither is left out. The weather may lack a named station only if that is a `usual` one.
    """
    if stations == [""]:
        return {}
    for series, series_stations in named.items():
        if unknown := [station for station in series_stations if station not in (*stations, *usual)]:
            raise KoopcastError(
                f"data.metadata gives {series!r} the station {unknown[0]!r}, which the weather lacks."
                f"{suggestion(unknown[0], stations)} It has {listing(stations)}."
            )
    if "" in stations:
        raise KoopcastError("Only some of the weather's rows name a station. Give each row its own.")
    return {series: (series,) for series in set(load.series) & set(stations)} | named


def _check_records(load: LoadData, findings: Findings, continues_a_model: bool) -> None:
    """Refuses a forecast that jumps away from the observations, and notes gaps in the past weather.

    If the data `continues_a_model`, blanks before the first value are no gap, since the model holds that weather.
    """
    weather = load.weather
    assert weather is not None
    end = load.steps.first + load.known_steps * weather.step
    longest = 0
    for (station, name), record in weather.dated(end).records.items():
        for issue in record.issues[-1:]:
            seam = issue.first + weather.step * max(int(issue.issued - issue.first) // weather.step, 0)
            before = units.steps_to_compare(seam, weather.step)
            after = issue.on(Steps(seam, weather.step, issue.members.shape[1])).mean(axis=0)
            units.check_no_jump(name, record.observed.before(seam).on(before), after, load.day)
        past = weather.best_known(((station, 1),), name, load.steps, math.inf)[: load.known_steps]
        _, starts, stops = runs(np.isnan(past)[None])
        is_gap = (starts > 0) | (stops < len(past)) & (not continues_a_model)
        longest = max(longest, (stops - starts)[is_gap].max(initial=0))
    if longest:
        findings.note(f"The past weather has gaps of up to {describe(int(longest) * load.step)}, which are filled in.")
