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
from koopcast.reading.table import Table

SOURCE_KEYS = ("path", "future", "metadata", "events", "rival", "weather", "weather_url")  # the others say how to read
DONE_KEYS = ("clock", "stamp", "measure")  # what these do is already done in a table that koopcast made
COLUMN_KEYS = ("time", "target", "covariates")
_OWN_HEADERS = ["series", "timestamp", "load"]
# These are remembered beside the settings, as are the fields of `ReadSettings` that start with "usual".
OTHER_LAYOUT = "other_layout"  # the table was not laid out as koopcast's own
RIVAL_COLUMN = "rival_column"  # which later tables may have too, and which is no load
# A model gives these for each later reading.
USUAL_STEP, USUAL_SERIES, OF_FORMAT_1, LITERAL = "usual_step", "usual_series", "of_format_1", "literal"
OF_THE_MODEL = (USUAL_STEP, USUAL_SERIES, OF_FORMAT_1, LITERAL, "optional_covariates", "weather_variables")


def to_remember(settings: dict[str, Any], table: Table, load: LoadData, rival_column: str | None) -> dict[str, Any]:
    found = load.findings.habits | {
        RIVAL_COLUMN: rival_column,
        "usual_unit": load.unit,
        "usual_measure": load.measure,
        "usual_channels": json.dumps(load.findings.channels) if load.findings.channels else None,
    }
    return plain_settings(settings | found | dict.fromkeys(OF_THE_MODEL)) | {
        OTHER_LAYOUT: not _is_laid_out_as_ours(table)
    }


def suited_to(table: Table, remembered: dict[str, Any]) -> dict[str, Any]:
    """Without the settings that name a column which the table lacks, or that it has been through already."""
    headers = set(map(folded, table.cells))
    is_done = remembered.get(OTHER_LAYOUT) and _is_laid_out_as_ours(table)
    remembered, dropped = (as_done(remembered) if is_done else remembered), {OTHER_LAYOUT}
    for key in (*COLUMN_KEYS, "series"):
        if not headers >= set(
            map(folded, set(as_names(remembered.get(key))) - set(remembered.get("optional_covariates", ())))
        ):
            dropped.add(key)
    if remembered.get(LABEL_AS_TARGET) and not is_done:
        dropped.discard("target")
    return {key: value for key, value in remembered.items() if key not in dropped}


def as_done(settings: dict[str, Any]) -> dict[str, Any]:
    """For a table that koopcast made. A register has been differenced in it."""
    measure = settings.get("measure") or settings.get("usual_measure")
    left = {key: value for key, value in settings.items() if key not in DONE_KEYS}
    return left | ({"usual_measure": ENERGY if measure == REGISTER else measure} if measure else {})


def plain_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Those that are set and say how to read, as JSON values."""

    def plain(key: str, value: Any) -> Any:
        if isinstance(value, timedelta):
            return exact_text(value)
        return list(as_names(value)) if key in COLUMN_KEYS else str(value)

    return {key: plain(key, value) for key, value in settings.items() if value is not None and key not in SOURCE_KEYS}


def _is_laid_out_as_ours(table: Table) -> bool:
    return list(table.cells.columns[: len(_OWN_HEADERS)]) == _OWN_HEADERS
