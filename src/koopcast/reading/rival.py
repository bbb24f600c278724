"""Reads `data.rival`: someone else's forecast, from a column of the load's table or from a file of its own."""

import glob
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config.durations import describe, exact_text
from koopcast.data.load_data import LoadData, Rival
from koopcast.data.names import folded
from koopcast.data.places import commonest_zone
from koopcast.data.units import ENERGY
from koopcast.errors import KoopcastError, listing, suggestion
from koopcast.passwords import is_database_url
from koopcast.reading import headers
from koopcast.reading.arguments import checked_settings, without_unset
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.formats.sources import open_tables
from koopcast.reading.provenance import provenance_of
from koopcast.reading.remembered import suited_to
from koopcast.reading.rival_issues import ISSUED, is_dated, read_dated
from koopcast.reading.table import Findings, ReadSettings, Table

Reader = Callable[[list[Table], dict[str, Any]], LoadData]

_LOAD_ONLY_KEYS = ("rival", "events", "adjustments", "limits", "covariates", "future", "weather", "measure", "unit")
_PLAIN_NAMES = ("forecast", "load", "value", "y", "demand")  # these do not say whose forecast it is


def rival_column(tables: list[Table], rival: object) -> str | None:
    """The header that matches `rival`, or None if `rival` is not a column."""
    found = (header for table in tables for header in table.cells if folded(header) == folded(str(rival)))
    return next(found, None) if isinstance(rival, str) else None


def names_a_table(rival: str) -> bool:
    """Whether the text is a database's URL, or the path of something that exists."""
    return is_database_url(rival) or bool(glob.glob(os.path.expanduser(rival))) or os.path.exists(rival)


def name_of(source: object) -> str:
    """The name of a rival's file or database table; empty if it has none."""
    if rows := DatabaseSource.of(source):
        return rows.table.rpartition(".")[2]
    return Path(source).name.partition(".")[0].strip("*") if isinstance(source, str | Path) else ""


def read_rival(
    tables: list[Table], arguments: dict[str, Any], load: LoadData, read: Reader, findings: Findings
) -> Rival:
    """`tables`, `arguments` and `findings` are the load's. The rival is read with those arguments that suit it."""
    source = arguments["rival"]
    settings = {key: value for key, value in arguments.items() if key not in _LOAD_ONLY_KEYS}
    # Even if the load came from a register, a forecast gives each interval's energy and not a running total.
    settings |= {"usual_measure": ENERGY if load.is_energy else None, "usual_unit": load.unit}
    column = rival_column(tables, source)
    if column is None and isinstance(source, str) and not names_a_table(source):
        hint = suggestion(source, [header for table in tables[:1] for header in table.cells])
        raise KoopcastError(f"data.rival={source} is neither a column of the load nor a file.{hint}")
    try:
        if column is None:
            tables = open_tables(source, ReadSettings(encoding=arguments.get("encoding")), Findings())
            settings = suited_to(tables[0], settings)
            column = _forecast_column(tables[0], load)
        else:
            tables = [table for table in tables if rival_column([table], column)]
        forecast, issues = _with_issues(tables, settings | ({"target": column} if column else {}), load, read, findings)
    except KoopcastError as error:
        raise KoopcastError(f"In data.rival: {error}") from None
    header = column or (forecast.series[0] if len(forecast.series) == 1 else "")
    if not header or header in load.series or headers.words(header) in _PLAIN_NAMES:
        header = (not (isinstance(source, str) and source == column) and name_of(source)) or "rival"
    columns = provenance_of(forecast).findings.facts["Load"]
    findings.note(f"The rival, {header!r}, is read from {columns} of {tables[0].name}.")
    is_guess = column is None and len(tables[0].cells.columns) > len(forecast.series) + 1 + (issues is not None)
    matched = _matched(forecast, load, is_guess)
    if issues is not None:
        issues = issues.assign(series=issues["series"].map(dict(zip(forecast.series, matched.series, strict=True))))
    return Rival(header, matched, issues, is_dated=issues is not None)


def _with_issues(
    tables: list[Table], settings: dict[str, Any], load: LoadData, read: Reader, findings: Findings
) -> tuple[LoadData, pd.DataFrame | None]:
    """The newest value of each step; and the table of issues, if there is a column of times of issue."""

    def on_the_loads_steps(tables: list[Table], **more: object) -> LoadData:
        forecast = read(tables, settings | more)
        return (
            read(tables, settings | more | {"resample": exact_text(load.step)})
            if forecast.step < load.step
            else forecast
        )

    if not is_dated(tables):
        return on_the_loads_steps(tables), None
    stamps = checked_settings(without_unset(settings))
    stamps = replace(stamps, timezone=stamps.timezone or commonest_zone(load.places).timezone)
    try:
        return read_dated(tables, stamps, partial(on_the_loads_steps, covariates=[ISSUED]))
    except KoopcastError as error:
        try:  # the column may mean something else
            forecast = on_the_loads_steps(tables)
        except KoopcastError:
            raise error from None
        findings.note(f"The rival's column {ISSUED!r} is not used. {error}")
        return forecast, None


def _forecast_column(table: Table, load: LoadData) -> str | None:
    """The only column whose header says forecast. It must be named, since the search for load skips it."""
    named = [name for name in table.cells if headers.says_forecast(name) and not headers.says_other_quantity(name)]
    return named[0] if len(named) == 1 and not (len(load.series) > 1 and set(table.cells) & set(load.series)) else None


def _matched(forecast: LoadData, load: LoadData, is_guess: bool) -> LoadData:
    """Checks that the forecast suits the load. `is_guess` says that the reader chose among several columns."""
    if len(forecast.series) == len(load.series) == 1 and "series" not in provenance_of(forecast).findings.settings:
        forecast = replace(forecast, series=load.series)
    if not set(forecast.series) & {*load.series, *(load.tree.children if load.tree else ())}:
        raise KoopcastError(
            f"data.rival has {listing(forecast.series)}, and the load has {listing(load.series)}. For several "
            "series, give a file with a column for each, or with the same id column."
        )
    if (forecast.start.tz is None) != (load.start.tz is None):
        raise KoopcastError("Only one of the load and data.rival has a time zone. Set data.timezone.")
    if forecast.step != load.step or (forecast.start - load.start) % load.step:
        raise KoopcastError(
            f"data.rival has {describe(forecast.step)} steps from {forecast.label(0)}, and the load has "
            f"{describe(load.step)} steps from {load.label(0)}. Set data.resample={describe(forecast.step)}."
        )
    if forecast.unit and load.unit and forecast.unit != load.unit:
        raise KoopcastError(f"data.rival is in {forecast.unit}, and the load in {load.unit}. Convert one of them.")
    errors = forecast.laid_on(load) - load.values
    if not np.isnan(errors).all() and not np.nan_to_num(errors).any() and is_guess:
        raise KoopcastError(
            "data.rival is the load itself. Leave only the forecast in its file, or head it 'forecast'."
        )
    return forecast
