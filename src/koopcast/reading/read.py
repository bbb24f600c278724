"""`koopcast.read`: from files or DataFrames to `LoadData`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.reading.arguments import checked_settings, without_unset
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.covariates.join import with_future_and_weather
from koopcast.reading.fetched_weather import with_weather_source
from koopcast.reading.formats.sources import AnySource, Source
from koopcast.reading.provenance import with_findings, with_provenance
from koopcast.reading.remembered import CUSTOM_READER, OPTIONAL_COVARIATES
from koopcast.reading.stages import ReaderOptions, open_source, read_opened, rival_of, with_source_if_needed
from koopcast.reading.table import Findings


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
    query: str | None = None,
    adjustments: Source | None = None,
    limits: Source | None = None,
    weather_clock: str | None = None,
    weather_station: str | None = None,
) -> LoadData:
    """Reads load from a file, a folder, a glob, a database or a DataFrame.

    The arguments are the command line's `data.*` keys. One that is left as None is detected, or not used. Where the
    data could mean two things, the error names the argument that decides.

    Parameters
    ----------
    source : str, Path, DataFrame or Series
        Delimited text, a workbook, Parquet, JSON, Green Button or ENTSO-E XML, NEM12, or gzip or zip of these; a folder
        or a glob of them, which are joined; or a table of pandas, polars or Arrow. It may hold one series, a column
        for each, or a row for each series and time.
        A database's table is written ``URL#table``, as in
        ``"sqlite:///scada.db#readings"``. The other tables below may be written so too.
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
    query : str, default=None
        The SQL to run, if `source` is a database's URL with no table. ``:since`` in it is a time before any reading.
    adjustments : str, Path or DataFrame, default=None
        Known changes to the load: a table of ``start, end``, one of ``add`` and ``scale``, and optionally ``series``
        and ``name``. An empty end means no end. Each change is taken out of the readings, and put back in the forecast.
    limits : str, Path or DataFrame, default=None
        A table of ``series, upper, lower``. `Forecast.alerts` gives the chance that the load passes each limit.
    weather_clock : str, default=None
        The zone of the weather's stamps, if they carry none, such as ``"UTC"`` or ``"UTC-07:00"``. Without it, the
        header and the values decide, with a warning if they cannot.
    weather_station : str, default=None
        The column of `weather` that tells its stations apart.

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


def read_remembering(source: AnySource, given: dict[str, Any], remembered: dict[str, Any]) -> LoadData:
    """`given` holds arguments of `read`. The `remembered` settings fill in for the others, if they suit the table."""
    if custom_reader := remembered.get(CUSTOM_READER):
        return custom_reader(source, given, {key: value for key, value in remembered.items() if key != CUSTOM_READER})
    opened = open_source(source, given, remembered)
    return with_source_if_needed(read_opened(opened), opened)


def with_covariates(load: LoadData, arguments: dict[str, Any]) -> LoadData:
    """Adds the `future` and the `weather` of `arguments` to load that is already read."""
    arguments, findings = without_unset(arguments), Findings()
    metadata = Metadata(arguments.get("metadata"), Place())
    coordinates = metadata.coordinates(load.series, arguments.get("longitude"), arguments.get("latitude"))
    load = replace(load, weather=None, coordinates=coordinates)
    arguments[OPTIONAL_COVARIATES] = load.covariate_names
    load = with_weather_source(load, arguments, metadata)
    load = with_future_and_weather(load, arguments, checked_settings(arguments), metadata, findings)
    load = with_provenance(with_findings(load, findings), read_settings=load.read_settings | findings.habits)
    return load.without_future(load.weather.variables) if load.weather else load


def with_rival(load: LoadData, arguments: dict[str, Any]) -> LoadData:
    """Adds the `rival` of `arguments`, which must be a table of its own, to load that is already read."""
    findings = Findings()
    rival = rival_of(load, [], without_unset(arguments), findings, ReaderOptions())
    return with_findings(replace(load, rival=rival), findings)
