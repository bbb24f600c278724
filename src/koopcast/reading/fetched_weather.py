"""Fetches only the weather that a job will use.

A command knows its job before it reads, and gives `WEATHER_NEED`. `koopcast.read` does not know the job, so it
fetches what a forecast from the end of the readings needs. A job that looks further back, such as a backtest, then
calls `with_earlier_runs`. A "run" is one forecast that the weather service issued.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from koopcast.data.load_data import LoadData
from koopcast.data.weather_records import Record
from koopcast.errors import KoopcastError
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.covariates.records import records_of
from koopcast.reading.covariates.tables import Layout, fetched_tables, rows_of
from koopcast.reading.provenance import provenance_of, with_provenance
from koopcast.reading.table import Findings, ReadSettings
from koopcast.weather.need import WeatherNeed
from koopcast.weather.providers import provider_named

WEATHER_NEED = "weather_need"  # an argument of the reader: a function from the load to its `WeatherNeed`


def with_weather_source(load: LoadData, arguments: dict[str, Any], metadata: Metadata) -> LoadData:
    """Records in the load's provenance what weather to fetch, if `arguments` name a provider."""
    if (provider := provider_named(arguments.get("weather"))) is None:
        return with_provenance(load, weather_source=None)
    if load.start.tz is None:
        raise KoopcastError(f"data.weather={arguments['weather']} needs to know the load's clock. Set data.timezone.")
    need = arguments[WEATHER_NEED](load) if WEATHER_NEED in arguments else None
    source = provider.of(load, metadata.stations(load.series), arguments.get("weather_url"), need)
    return with_provenance(load, weather_source=source)


def with_earlier_runs(load: LoadData, need_of: Callable[[LoadData], WeatherNeed]) -> LoadData:
    """Fetches any runs that the job needs, and that are older than the runs fetched when the load was read."""
    source, weather = provenance_of(load).weather_source, load.weather
    if source is None or weather is None:
        return load
    if not (tables := fetched_tables(source, source.tables_of_earlier_runs(need_of(load)))):
        return load
    layout = Layout(ReadSettings(series="station"))
    added = records_of(list(rows_of(tables, weather.variables, layout, load, Findings())), load.steps)
    # A model that has one station keeps the name that it has for that station.
    if len(weather.stations) == source.station_count == 1:
        added = {(weather.stations[0], name): record for (_, name), record in added.items()}
    records = {key: record.over(added.get(key, Record())) for key, record in weather.records.items()}
    return replace(load, weather=replace(weather, records=records, is_as_issued=weather.is_as_issued or bool(added)))
