"""Checks the arguments of `read`, and turns them into `ReadSettings`."""

import json
from dataclasses import fields
from typing import Any

from koopcast.config.names import as_names
from koopcast.data import units
from koopcast.data.places import zone
from koopcast.errors import KoopcastError, one_of
from koopcast.reading.columns.numbers import DECIMAL_MARKS
from koopcast.reading.table import ReadSettings
from koopcast.reading.time.parse_date import ORDERS


def without_unset(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if value is not None}


def checked_settings(arguments: dict[str, Any]) -> ReadSettings:
    for key in ("clock", "weather_clock", "usual_weather_clock"):
        if key in arguments:
            zone(arguments[key], f"data.{key}")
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
    values = {field.name: arguments[field.name] for field in fields(ReadSettings) if field.name in arguments}
    values |= {
        "time": as_names(arguments.get("time")),
        "targets": as_names(arguments.get("target")),
        "covariates": as_names(arguments.get("covariates")),
        "unit": _checked_unit(arguments),
        "usual_channels": json.loads(arguments.get("usual_channels", "{}")),
    }
    return ReadSettings(**values)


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
