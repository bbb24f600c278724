"""Runs the reader's stages in order: `open_source` makes tables of cells, and `read_opened` makes load from them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config.names import as_names
from koopcast.data import limits
from koopcast.data.load_data import LoadData, Rival
from koopcast.data.names import folded
from koopcast.data.places import Place
from koopcast.data.plausibility import misreading_warnings
from koopcast.errors import KoopcastError
from koopcast.reading.arguments import checked_settings, without_unset
from koopcast.reading.columns import spellings
from koopcast.reading.columns.channels import MOST_CHANNELS
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.covariates.join import with_future_and_weather
from koopcast.reading.fetched_weather import WEATHER_NEED, with_weather_source
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.formats.sources import AnySource, open_tables
from koopcast.reading.provenance import OpenedSource, provenance_of, with_findings, with_provenance
from koopcast.reading.quantities.to_grid import MeasuredGrid, suited_to_the_model, to_grid
from koopcast.reading.remembered import (
    INFERENCES,
    OPTIONAL_COVARIATES,
    RIVAL_COLUMN,
    USUAL_SERIES,
    suited_to,
    to_remember,
)
from koopcast.reading.rival import read_rival, rival_column
from koopcast.reading.side_tables import with_side_tables
from koopcast.reading.table import Findings, Inferences, ReadSettings, Table
from koopcast.reading.time.combine_columns import with_stamps
from koopcast.reading.time.parse_column import StampReader, date_texts
from koopcast.weather.providers import provider_named
from koopcast.weather.variables import column_for


@dataclass(frozen=True)
class ReaderOptions:
    """What a caller of `read_opened` can switch off or replace. These are not `data.*` keys, and are never saved."""

    inferences: Inferences = field(default_factory=Inferences)
    grid_stage: Callable[[list[LoadTable], Metadata, ReadSettings, Findings], MeasuredGrid] = to_grid


def open_source(source: AnySource, given: dict[str, Any], remembered: dict[str, Any]) -> OpenedSource:
    given, findings = without_unset(given), Findings()
    encoding, sheet, series = ((remembered | given).get(key) for key in ("encoding", "sheet", "series"))
    source = DatabaseSource.of(source, given.pop("query", None)) or source
    inferences = remembered.get(INFERENCES, Inferences())
    tables = open_tables(
        source, ReadSettings(encoding=encoding, sheet=sheet, series=series, inferences=inferences), findings
    )
    return OpenedSource(tables, given, suited_to(tables[0], remembered) | given, findings, source, remembered)


def read_opened(source: OpenedSource, options: ReaderOptions | None = None) -> LoadData:
    """The load, with its covariates, weather, rival, events, adjustments and limits."""
    options = options or ReaderOptions()
    tables, arguments, findings = source.tables, source.arguments, copy.deepcopy(source.findings)
    rival = rival_column(tables, arguments.get("rival", arguments.get(RIVAL_COLUMN)))
    try:
        load = _read_load([_without_rival(table, rival, arguments) for table in tables], arguments, options, findings)
    except KoopcastError as error:
        if findings.guessed_encoding and not str(error).isascii():
            error.args = (f"{error.args[0]} {findings.guessed_encoding}", *error.args[1:])
        raise
    read_settings = to_remember(arguments | {WEATHER_NEED: None}, tables[0], load, findings, rival)
    for doubt in misreading_warnings(load):
        findings.note(doubt)
    if "rival" in source.given:
        load = replace(load, rival=rival_of(load, tables, arguments, findings, options))
    load = with_side_tables(load, source.given, read_settings)
    return with_provenance(with_findings(load, findings), read_settings=read_settings)


def rival_of(
    load: LoadData, tables: list[Table], arguments: dict[str, Any], findings: Findings, options: ReaderOptions
) -> Rival:
    """Reads `data.rival`, which may be a column of the load's own `tables`."""
    # The screen would leave out the rows that are labelled as a forecast.
    options = replace(options, inferences=replace(options.inferences, screen_columns=False))
    return read_rival(tables, arguments, load, partial(_read_load, options=options, findings=Findings()), findings)


def with_source_if_needed(load: LoadData, source: OpenedSource) -> LoadData:
    """Keeps `source` with the load, if a model may need the load to be read again in another way."""
    findings = provenance_of(load).findings
    may_have_unread_ids = (
        findings.has_unused_columns and len(load.series) <= MOST_CHANNELS and USUAL_SERIES not in source.arguments
    )
    if not (findings.has_inferences or may_have_unread_ids):
        return load
    return with_provenance(
        load, source=source, has_inferences=findings.has_inferences, may_have_unread_ids=may_have_unread_ids
    )


def _without_rival(table: Table, rival: str | None, arguments: dict[str, Any]) -> Table:
    """Drops the rival's column, so that it is not taken for load. The column stays if it is also a covariate."""
    covariates = [folded(name) for name in as_names(arguments.get("covariates"))]
    column = rival_column([table], rival)
    if column is None or folded(column) in covariates:
        return table
    return replace(table, cells=table.cells.drop(columns=column))


def _read_load(opened: list[Table], arguments: dict[str, Any], options: ReaderOptions, findings: Findings) -> LoadData:
    """The load with its covariates and weather, but with no rival or events."""
    arguments = without_unset(arguments)
    settings = checked_settings(arguments)
    covariate_names, covariate_headers = _covariates(opened[0], arguments)
    settings = replace(settings, covariates=tuple(covariate_headers.values()), inferences=options.inferences)
    metadata = Metadata(arguments.get("metadata"), Place(settings.timezone, arguments.get("country")))

    tables = _load_tables(opened, settings, findings)
    has_clock = settings.timezone or settings.clock or metadata.given
    if not has_clock and len({table.stated_zone is None for table in tables}) > 1:
        raise KoopcastError("Some files' stamps have a zone and others have none. Set data.clock for the latter.")
    grid_settings = suited_to_the_model(tables, settings, findings)
    grid, unit, measure, register_ends = options.grid_stage(tables, metadata, grid_settings, findings)

    stamps_zone = opened[0].timezone or tables[0].stamps.zone or settings.clock or tables[0].stated_zone
    places = _with_default_zone([metadata.place(name) for name in grid.series], stamps_zone, findings)
    limits.check_covariate_values(len(grid.covariates), grid.values.shape[1], len(covariate_names))
    covariates = np.full((*grid.covariates.shape[:2], len(covariate_names)), np.nan)
    covariates[..., [covariate_names.index(name) for name in covariate_headers]] = grid.covariates
    id_column = max(tables, key=lambda table: len(table.ids)).series
    load = LoadData(
        series=tuple(grid.series),
        places=places,
        start=pd.Timestamp(grid.start, tz="UTC" if places[0].timezone else None),
        step=pd.Timedelta(grid.step),
        values=grid.values,
        covariate_names=covariate_names,
        covariates=covariates,
        unit=unit,
        measure=measure,
        tree=metadata.tree(grid.series, len(settings.targets) > 0 and id_column is None, findings),
        register_ends=register_ends,
        coordinates=metadata.coordinates(grid.series, arguments.get("longitude"), arguments.get("latitude")),
    )
    load = with_weather_source(load, arguments, metadata)
    load = with_future_and_weather(load, arguments, replace(settings, series=id_column), metadata, findings)
    return with_findings(load, findings)


def _covariates(table: Table, arguments: dict[str, Any]) -> tuple[tuple[str, ...], dict[str, str]]:
    """The names of all the covariates, and by name the header of each that is to be read from the load's `table`."""
    names = as_names(arguments.get("covariates"))
    if not names and (provider := provider_named(arguments.get("weather"))):
        names = provider.usual_variables
    limits.check_size("data.covariates", len(names), limits.MOST_COVARIATES, "covariates", "Name only the useful ones.")
    # The table may lack a covariate that the weather can give, or that a model already holds.
    optional = names if "weather" in arguments else arguments.get(OPTIONAL_COVARIATES, ())
    headers = {name: column_for(name, table.cells) for name in names}
    return names, {name: header or name for name, header in headers.items() if header or name not in optional}


def _load_tables(opened: list[Table], settings: ReadSettings, findings: Findings) -> list[LoadTable]:
    """Stages 2 and 3: finds each table's stamps and load, and gives a series the same name in every table."""
    reader = StampReader(settings, findings, lambda: date_texts(opened))
    tables = [LoadTable(with_stamps(table, reader), settings, findings, has_load=True) for table in opened]
    if len(tables) > 1:
        findings.facts["Files"] = f"{len(tables)}, joined"
        spellings.share_headers(tables, findings)
    if settings.inferences.join_id_spellings:
        spellings.merge_id_spellings(tables, findings)
    return tables


def _with_default_zone(places: list[Place], stamps_zone: str | None, findings: Findings) -> tuple[Place, ...]:
    """Gives the stamps' zone to each place that the user gave no zone."""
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
