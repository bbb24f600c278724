"""What a model remembers of how its data was read, and which of that suits a later table."""

import json
from datetime import timedelta
from typing import Any

from koopcast.config.durations import exact_text
from koopcast.config.names import as_names
from koopcast.data.load_data import LoadData
from koopcast.data.names import folded
from koopcast.data.units import ENERGY, REGISTER
from koopcast.reading.columns.roles import LABEL_AS_TARGET
from koopcast.reading.table import Findings, Table

# The `data.*` keys that say what to read. All the other keys say how to read it.
SOURCE_KEYS = (
    *("path", "query", "future", "metadata", "rival", "weather", "weather_url"),
    *("events", "adjustments", "limits"),
)
COLUMN_KEYS = ("time", "target", "covariates")  # their values are lists of headers
_ALREADY_APPLIED_KEYS = ("clock", "stamp", "measure")  # these must not be applied again to a table that koopcast made
_KOOPCAST_HEADERS = ["series", "timestamp", "load"]

# These keys are remembered beside the user's settings, as are most `usual_*` fields of `ReadSettings`.
OTHER_LAYOUT = "other_layout"  # whether the table's layout differed from that of `LoadData.to_frame`
RIVAL_COLUMN = "rival_column"  # later tables may have this column too, and it must not be taken for load
WEATHER_HABITS = ("usual_weather_clock", "usual_weather_station")  # found whenever weather is read

# These keys are never remembered. They are given anew each time that data is read for a model.
USUAL_STEP = "usual_step"
USUAL_SERIES = "usual_series"
OPTIONAL_COVARIATES = "optional_covariates"  # the covariates that the data may lack
WEATHER_VARIABLES = "weather_variables"  # the covariates that came from `data.weather` in the fit
USUAL_STATIONS = "usual_stations"  # the stations whose weather a job holds, which new weather may lack
INFERENCES = "inferences"  # those of the release that fitted the model
MODEL_KEYS = (INFERENCES, USUAL_STEP, USUAL_SERIES, OPTIONAL_COVARIATES, WEATHER_VARIABLES)
CUSTOM_READER = "custom_reader"  # a function that `read_remembering` hands its arguments to, instead of reading


def to_remember(
    arguments: dict[str, Any], table: Table, load: LoadData, findings: Findings, rival_column: str | None
) -> dict[str, Any]:
    """The settings that a model saves, so that it reads later data as `load` was read from `table`."""
    detected = findings.habits | {
        RIVAL_COLUMN: rival_column,
        "usual_unit": load.unit,
        "usual_measure": load.measure,
        "usual_channels": json.dumps(findings.channels) if findings.channels else None,
    }
    settings = plain_settings(arguments | detected | dict.fromkeys(MODEL_KEYS))
    return settings | {OTHER_LAYOUT: not _has_koopcast_layout(table)}


def suited_to(table: Table, remembered: dict[str, Any]) -> dict[str, Any]:
    """Drops the settings that name a column which `table` lacks, and any that were already applied to `table`."""
    headers = set(map(folded, table.cells))
    is_koopcast_table = remembered.get(OTHER_LAYOUT) and _has_koopcast_layout(table)
    if is_koopcast_table:
        remembered = for_koopcast_table(remembered)
    dropped = {OTHER_LAYOUT}
    for key in (*COLUMN_KEYS, "series"):
        required = set(as_names(remembered.get(key))) - set(remembered.get(OPTIONAL_COVARIATES, ()))
        if not headers >= set(map(folded, required)):
            dropped.add(key)
    if remembered.get(LABEL_AS_TARGET) and not is_koopcast_table:
        dropped.discard("target")
    return {key: value for key, value in remembered.items() if key not in dropped}


def for_koopcast_table(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings for a table that koopcast made. In such a table a register has already become energy."""
    measure = settings.get("measure") or settings.get("usual_measure")
    kept = {key: value for key, value in settings.items() if key not in _ALREADY_APPLIED_KEYS}
    return kept | ({"usual_measure": ENERGY if measure == REGISTER else measure} if measure else {})


def plain_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as JSON values, without those that are None or that say what to read (`SOURCE_KEYS`)."""

    def plain(key: str, value: Any) -> Any:
        if isinstance(value, timedelta):
            return exact_text(value)
        return list(as_names(value)) if key in COLUMN_KEYS else str(value)

    return {key: plain(key, value) for key, value in settings.items() if value is not None and key not in SOURCE_KEYS}


def _has_koopcast_layout(table: Table) -> bool:
    return list(table.cells.columns[: len(_KOOPCAST_HEADERS)]) == _KOOPCAST_HEADERS
