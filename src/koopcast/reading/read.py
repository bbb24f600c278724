"""`koopcast.read`: from files or DataFrames to `LoadData`."""

import copy
import json
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config.names import as_names
from koopcast.data import limits, units
from koopcast.data.load_data import LoadData
from koopcast.data.names import folded
from koopcast.data.places import Place, zone
from koopcast.data.plausibility import doubts
from koopcast.errors import KoopcastError, one_of
from koopcast.reading.columns import spellings
from koopcast.reading.columns.channels import MOST_CHANNELS
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.columns.numbers import DECIMAL_MARKS
from koopcast.reading.covariates import with_other_sources
from koopcast.reading.events import read_events
from koopcast.reading.fetched_weather import WEATHER_NEED, with_weather_source
from koopcast.reading.formats.sources import Source, open_tables
from koopcast.reading.quantities.to_grid import to_grid
from koopcast.reading.remembered import LITERAL, OF_FORMAT_1, RIVAL_COLUMN, USUAL_SERIES, suited_to, to_remember
from koopcast.reading.rival import read_rival, rival_column
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.combine_columns import with_stamps
from koopcast.reading.time.parse_column import StampReader, date_texts
from koopcast.reading.time.parse_date import ORDERS
from koopcast.weather.open_meteo import source as open_meteo
from koopcast.weather.variables import column_for


def read(
    source: Source,
    *,
    time: str | Sequence[str] | None = None,
    target: str | Sequence[str] | None = None,
    series: str | None = None,
    timezone: str | None = None,
    country: str | None = None,
    clock: str | None = None,
    stamp: str | None = None,
    metadata: Source | None = None,
    covariates: str | Sequence[str] | None = None,
    future: Source | None = None,
    resample: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    events: Source | None = None,
    rival: Source | None = None,
    weather: Source | None = None,
    weather_url: str | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    unit: str | None = None,
    measure: str | None = None,
) -> LoadData:
    """Reads load from a file, a folder, a glob or a DataFrame.

    The arguments are the command line's `data.*` keys. One that is left as None is detected, or not used. Where the
    data could mean two things, the error names the argument that decides.

    Parameters
    ----------
    source : str, Path, DataFrame or Series
        Delimited text, a workbook, Parquet, Green Button XML, NEM12, or gzip or zip of these; a folder or a glob of
        them, which are joined; or a table of pandas, polars or Arrow. It may hold one series, a column for each, or a
        row for each series and time.
    time : str or sequence of str, default=None
        The time column, or several, as in ``["date", "hour"]``.
    target : str or sequence of str, default=None
        The load column, or several for a panel. Also a channel that a column names, or ``"export"``.
    series : str, default=None
        The id column of a long table.
    timezone : str, default=None
        Where the load is: an IANA name, or an offset such as ``"UTC+10"``. Daily cycles follow this clock. Without
        it, the stamps' own zone serves, if they have one.
    country : str, default=None
        Its holidays and weekend: an ISO code such as ``"US"``, or with a region, ``"AU-VIC"``. Without it there are no
        holidays, and the weekend is Saturday and Sunday.
    clock : str, default=None
        The zone of stamps that carry none, if it is not `timezone`.
    stamp : {"start", "end"}, default=None
        Which end of its interval a stamp marks. Starts are assumed, unless the data shows otherwise.
    metadata : str, Path or DataFrame, default=None
        A table of ``series, timezone, country``, and optionally ``latitude, longitude`` and ``station``, for a panel
        in several places. With a ``parent`` column, every node of that tree is forecast, and the forecasts add up.
    covariates : str or sequence of str, default=None
        Columns of `source` that are known ahead, and the columns of `weather` to use.
    future : str, Path or DataFrame, default=None
        A table of the covariates' future values, at any step. Trailing rows of `source` with no load serve too.
    resample : str, default=None
        A longer step, such as ``"1h"``. Energy is summed, and power is averaged over time. An unfinished last interval
        is dropped.
    dates : {"day_first", "month_first", "year_first"}, default=None
        The order within dates such as 01/02/24.
    decimal : {"point", "comma"}, default=None
        The decimal mark of numbers in text.
    encoding : str, default=None
        A text file's code page, such as ``"cp1250"``.
    sheet : str, default=None
        A workbook's sheet. Without it, the sheets that have the same columns are joined.
    events : str, Path or DataFrame, default=None
        A table of ``start, end, event``, and optionally ``series``. The event ``exclude`` sets readings aside, and
        ``holiday`` adds holidays. The effect of any other is learned. An end that is a date includes that day.
    rival : str, Path or DataFrame, default=None
        A column, or a table like the load's, of someone else's forecast, which a backtest scores beside ours.
    weather : str, Path or DataFrame, default=None
        Past and future weather, at any step, whose columns `covariates` names. It may have the columns ``issued``,
        which is empty for an observation, ``member`` and ``station``. Or ``"open-meteo"``, to fetch it.
    weather_url : str, default=None
        The address of your own Open-Meteo server.
    latitude, longitude : float, default=None
        Where the load is, in degrees north and east.
    unit : str, default=None
        The readings' unit, such as ``"kWh"`` or ``"MW"``, in place of any that the file states. Nothing is converted.
    measure : {"power", "energy", "register"}, default=None
        Whether the readings are power, the energy in each interval, or a running total, which is differenced.

    Returns
    -------
    LoadData
        The load on a regular grid, with NaN at gaps. Its `notes` say what was assumed.

    Raises
    ------
    KoopcastError
        If the data cannot be read, or could mean two things.
    """
    arguments = dict(locals())
    return read_remembering(arguments.pop("source"), arguments, {})


def read_remembering(source: Source, given: dict[str, Any], remembered: dict[str, Any]) -> LoadData:
    """`given` holds arguments of `read`. Those of an earlier reading fill in for the rest, where they suit."""
    given, findings = {key: value for key, value in given.items() if value is not None}, Findings()
    encoding, sheet = ((remembered | given).get(key) for key in ("encoding", "sheet"))
    opened = open_tables(source, ReadSettings(encoding=encoding, sheet=sheet), findings)
    arguments = suited_to(opened[0], remembered) | given
    unread = copy.deepcopy(findings)
    literally = partial(_read, opened, arguments | {LITERAL: True}, given, unread)
    try:
        # A format-1 model's series may be ones that today's reading leaves out, which its user should hear of.
        load = _read(
            opened, arguments | {USUAL_SERIES: None} if remembered.get(OF_FORMAT_1) else arguments, given, findings
        )
    except KoopcastError:
        if not remembered.get(OF_FORMAT_1):
            raise
        return literally()
    if remembered.get(OF_FORMAT_1) and findings.is_literal and remembered[USUAL_SERIES].isdisjoint(load.series):
        return literally()  # only that reading knows the model's names, by which a lone series is found
    if findings.has_unused_columns and len(load.series) <= MOST_CHANNELS and USUAL_SERIES not in remembered:
        load = replace(load, read_with_names=partial(_read_with_names, opened, arguments, given, unread))
    return load if findings.is_literal else replace(load, read_literally=literally)


def _read_with_names(
    opened: list[Table], arguments: dict[str, Any], given: dict[str, Any], findings: Findings, series: Sequence[str]
) -> LoadData:
    return _read(opened, arguments | {USUAL_SERIES: frozenset(series)}, given, copy.deepcopy(findings))


def _read(opened: list[Table], arguments: dict[str, Any], given: dict[str, Any], findings: Findings) -> LoadData:
    rival = rival_column(opened, arguments.get("rival", arguments.get(RIVAL_COLUMN)))
    load = _load([_without(table, rival, arguments) for table in opened], arguments, findings)
    load = replace(load, read_settings=to_remember(arguments | {WEATHER_NEED: None}, opened[0], load, rival))
    for doubt in doubts(load):
        findings.note(doubt)
    if "rival" in given:
        load = replace(load, rival=read_rival(opened, arguments, load, partial(_load, findings=Findings())))
    return with_events(load, given["events"], load.read_settings) if "events" in given else load


def with_events(load: LoadData, source: Source, read_settings: dict[str, Any]) -> LoadData:
    usual: dict[str, Any] = {key: read_settings.get(key) for key in ("timezone", "dates", "usual_dates")}
    return replace(load, events=read_events(source, ReadSettings(**usual), load))


def _without(table: Table, rival: str | None, arguments: dict[str, Any]) -> Table:
    """A rival's column is no load, though it may also be a covariate."""
    kept = [folded(name) for name in as_names(arguments.get("covariates"))]
    column = rival_column([table], rival)
    return table if column is None or folded(column) in kept else replace(table, cells=table.cells.drop(columns=column))


def _load(opened: list[Table], arguments: dict[str, Any], findings: Findings) -> LoadData:
    arguments = {key: value for key, value in arguments.items() if value is not None}
    settings, names = _checked(arguments), as_names(arguments.get("covariates"))
    if "weather" in arguments and not names and str(arguments["weather"]) == open_meteo.NAME:
        names = open_meteo.USUAL_VARIABLES
    limits.check_size("data.covariates", len(names), limits.MOST_COVARIATES, "covariates", "Name only the useful ones.")
    # The others may come from the weather, or from what a model holds.
    elsewhere = names if "weather" in arguments else arguments.get("optional_covariates", ())
    found = {name: column_for(name, opened[0].cells) for name in names}
    columns = {name: header or name for name, header in found.items() if header or name not in elsewhere}
    settings = replace(settings, covariates=tuple(columns.values()))
    timezone, clock = settings.timezone, settings.clock
    places = Metadata(arguments.get("metadata"), Place(timezone, arguments.get("country")))

    tables = _load_tables(opened, settings, findings)
    stated_zone = tables[0].stated_zone
    if len(tables) > 1:
        findings.facts["Files"] = f"{len(tables)}, joined"
        spellings.share_headers(tables, findings)
    if not settings.literal:
        spellings.share_ids(tables, findings)
    main = max(tables, key=lambda one: len(one.ids))
    if not (timezone or clock or places.given) and len({one.stated_zone is None for one in tables}) > 1:
        raise KoopcastError("Some files' stamps have a zone and others have none. Set data.clock for the latter.")
    grid, unit, measure, register_ends = to_grid(tables, places, settings, findings)

    located = _located(
        [places.place(name) for name in grid.series],
        opened[0].timezone or tables[0].stamps.zone or clock or stated_zone,
        findings,
    )
    limits.check_covariate_values(len(grid.covariates), grid.values.shape[1], len(names))
    covariates = np.full((*grid.covariates.shape[:2], len(names)), np.nan)
    covariates[..., [names.index(name) for name in columns]] = grid.covariates
    load = LoadData(
        series=tuple(grid.series),
        places=located,
        start=pd.Timestamp(grid.start, tz="UTC" if located[0].timezone else None),
        step=pd.Timedelta(grid.step),
        values=grid.values,
        covariate_names=names,
        covariates=covariates,
        findings=findings,
        unit=unit,
        measure=measure,
        tree=places.tree(grid.series, len(settings.targets) > 0 and main.series is None, findings),
        register_ends=register_ends,
        coordinates=places.coordinates(grid.series, arguments.get("longitude"), arguments.get("latitude")),
    )
    load = with_weather_source(load, arguments, places)
    return with_other_sources(load, arguments, replace(settings, series=main.series), places)


def with_covariates(load: LoadData, arguments: dict[str, Any]) -> LoadData:
    """Load that is already read, with the `future` and the `weather` of `arguments`."""
    arguments = {key: value for key, value in arguments.items() if value is not None}
    places = Metadata(arguments.get("metadata"), Place())
    coordinates = places.coordinates(load.series, arguments.get("longitude"), arguments.get("latitude"))
    load = replace(load, findings=Findings(), weather=None, coordinates=coordinates)
    arguments["optional_covariates"] = load.covariate_names
    load = with_other_sources(with_weather_source(load, arguments, places), arguments, _checked(arguments), places)
    return load.without_future(load.weather.variables) if load.weather else load


def _checked(arguments: dict[str, Any]) -> ReadSettings:
    if "clock" in arguments:
        zone(arguments["clock"], "data.clock")
    for key, choices in (
        ("stamp", ("start", "end")),
        ("dates", ORDERS),
        ("decimal", DECIMAL_MARKS),
        ("measure", units.MEASURES),
    ):
        if key in arguments:
            one_of(arguments[key], f"data.{key}", choices)
    if "future" in arguments and not arguments.get("covariates"):
        raise KoopcastError("data.future holds covariates, but none is named. List them in data.covariates.")
    time, target, covariates = (as_names(arguments.get(key)) for key in ("time", "target", "covariates"))
    plain = {field.name: arguments[field.name] for field in fields(ReadSettings) if field.name in arguments}
    return ReadSettings(
        **plain
        | {"time": time, "targets": target, "covariates": covariates, "unit": _checked_unit(arguments)}
        | {"usual_channels": json.loads(arguments.get("usual_channels", "{}"))}
    )


def _checked_unit(arguments: dict[str, Any]) -> str | None:
    if "unit" not in arguments:
        return None
    unit, measure = units.unit_in(str(arguments["unit"])), arguments.get("measure")
    if unit is None:
        raise KoopcastError(
            f"data.unit must be a unit of power or energy, such as kW or MWh, not {arguments['unit']!r}."
        )
    if (suited := units.for_measure(unit, measure)) != unit:
        raise KoopcastError(
            f"data.unit={unit} does not go with data.measure={measure}. Set data.unit={suited}, or leave one out."
        )
    return unit


def _load_tables(tables: list[Table], settings: ReadSettings, findings: Findings) -> list[LoadTable]:
    reader = StampReader(settings, findings, lambda: date_texts(tables))
    return [LoadTable(with_stamps(table, reader), settings, findings, has_load=True) for table in tables]


def _located(places: list[Place], stamps_zone: str | None, findings: Findings) -> tuple[Place, ...]:
    """Where no zone was given, the stamps' own stands in."""
    distinct_places = set(places)
    if any(place.timezone is None for place in distinct_places):
        if stamps_zone is None and any(place.timezone for place in distinct_places):
            raise KoopcastError("data.metadata gives only some series a zone. Set data.timezone for the others.")
        kept = f"days follow {stamps_zone}" if stamps_zone else "the stamps are taken as they stand"
        findings.note(f"No data.timezone: {kept}.")
    if any(place.country is None for place in distinct_places):
        findings.note("No data.country: holidays are not modelled.")
    filled = {place: replace(place, timezone=place.timezone or stamps_zone) for place in distinct_places}
    return tuple(filled[place] for place in places)
