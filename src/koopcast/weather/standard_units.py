"""Recognises a covariate as one of the standard weather variables, and converts it to that variable's unit."""

import re
from typing import NamedTuple

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.names import words
from koopcast.data.standard_weather import USUAL_WIND
from koopcast.weather.checks.physical_limits import quantity_of
from koopcast.weather.variables import without_unit

HUMIDITY = "humidity"  # relative, as a share. With the temperature, it gives the dew point.

# Each unit's factor and offset to the standard unit.
_DEGREES = {"C": (1, 0), "F": (5 / 9, -160 / 9), "K": (1, -273.15), "tenths of C": (0.1, 0)}
_IRRADIANCES = {"W/m2": 1, "kW/m2": 1000, "J/m2": 1 / 3600}
_BRIGHT_DAY = 600  # W/m²: an irradiance is taken to be in the unit that brings its high values nearest to this
_HOTTEST = 52  # °C: air is hardly ever hotter
_STANDARDISED_REACH = 6  # temperatures that stay this near to zero, for weeks, are in no unit
# Hot weather is steady. Where the mean is the first number in °C, a day's mean changes by less than the second, as a
# root mean square. Cold weather in °F has the same means, and changes by more.
_WIDEST_DAILY_CHANGE = ((0, 7.5), (20, 5.3), (38, 2.5))
_NOT_ON_LEVEL_GROUND = r"\b(direct|diffuse|dni|dhi|terrestrial|clear|clearsky|toa|longwave|long wave)\b"
_A_RELATIVE = (
    r"\b(wet|apparent|feels?\w*|\w*chill|\w*gusts?|daily|monthly|m(in|ax)\w*|\w*m(in|ax)"
    r"|skin|ground|grass|low|mid|high|quality|qc|normal)\b"
)
# Short names that weather services use. They are too short to mean anything, unless weather is sought among them.
_CODES = {
    "temperature": r"t|ta|tt|tt tu|tt 10|temp\w*|oat|tmp[cf]|\w*lampotila|気温|气温",
    "dew_point": r"td|d2m|dwp[cft]|taupunkt\w*",
    HUMIDITY: r"relh|rhum|rf tu|rel hum",
    "irradiance": r"ssrd|swdown|allsky sfc sw dwn",
    "wind": r"ff|ws|ws10m|wspd|wind spd",
}


class Conversion(NamedTuple):
    """The standard value is `factor` times the covariate, plus `offset`."""

    variable: str  # one of `standard_weather.VARIABLES`, or `HUMIDITY`
    unit: str  # the covariate's own
    factor: float
    offset: float = 0.0


def variable_of(header: str) -> str | None:
    """The standard variable that a header names, such as "temperature" for `Temp (°C)`. None for its relatives."""
    name = words(without_unit(header))
    if re.search(_A_RELATIVE, name) or re.search(_NOT_ON_LEVEL_GROUND, name):
        return None
    quantity = quantity_of(header)
    return (
        quantity.name if quantity else next((one for one, codes in _CODES.items() if re.fullmatch(codes, name)), None)
    )


def conversions_of(load: LoadData) -> list[Conversion | None]:
    """Each covariate's conversion; None if it is no standard variable."""
    values, stated = load.covariates, list(map(load.covariate_units.get, load.covariate_names))
    found = [_conversion(name, stated[at], values[..., at], load.day) for at, name in enumerate(load.covariate_names)]
    air = next((one for one in found if one and one.variable == "temperature"), None)
    for column, one in enumerate(found):
        if one and air and one.variable == "dew_point" and not stated[column]:
            # A dew point's own values say less of its unit than the temperature's do.
            is_near = abs(np.nanmean(values[..., column]) - np.nanmean(values[..., found.index(air)])) * air.factor < 25
            found[column] = air._replace(variable=one.variable) if is_near else one
        if one and not air and one.variable == HUMIDITY:
            found[column] = None
    return found


def guessed_degrees(load: LoadData) -> dict[str, str]:
    """By covariate: the unit of each temperature whose header states none, and whose values say that it is not °C."""
    pairs = zip(load.covariate_names, conversions_of(load), strict=True)
    return {
        name: one.unit
        for name, one in pairs
        if one and one.variable == "temperature" and one.unit != "C" and name not in load.covariate_units
    }


def _conversion(header: str, stated: str | None, values: np.ndarray, day: int) -> Conversion | None:
    quantity, known = quantity_of(header), values[np.isfinite(values)]
    if quantity is None or not len(known) or np.isin(known, (0, 1)).all():
        return None
    low, high = np.quantile(known, [0.001, 0.999])
    if (variable := quantity.name) in ("temperature", "dew_point"):
        unit = stated if stated in _DEGREES else _unit_of_degrees(values, low, high, day)
        return None if unit is None else Conversion(variable, unit, *_DEGREES[unit])
    if high <= 0 or low < -0.1 * high:  # standardised, or an anomaly
        return None
    if variable == "irradiance" and not re.search(_NOT_ON_LEVEL_GROUND, words(header)):
        unit = min(_IRRADIANCES, key=lambda unit: abs(np.log(high * _IRRADIANCES[unit] / _BRIGHT_DAY)))
        return Conversion(variable, unit, min(_IRRADIANCES[unit], 2 * _BRIGHT_DAY / high))
    if variable in ("cloud", HUMIDITY) and high <= 110:
        unit, whole = ("share", 1) if high <= 1.1 else ("%", 100)
        if variable == "cloud" and 1.1 < high <= 10:
            unit, whole = ("oktas", 8) if high <= 9 else ("tenths", 10)
        return Conversion(variable, unit, 1 / whole)
    if variable == "wind":
        return Conversion(variable, stated or "any unit", USUAL_WIND / known.clip(min=0).mean())
    return None


def _unit_of_degrees(values: np.ndarray, low: float, high: float, day: int) -> str | None:
    if max(-low, high) < _STANDARDISED_REACH or high > 600:
        return None
    if low > 180 and high < 340 and np.nanstd(values) < 20:
        return "K"
    if high > 135 or low < -90:
        return "tenths of C"
    daily_means = values[:, : values.shape[1] // day * day].reshape(len(values), -1, day).mean(2)
    changes = np.diff(daily_means)
    changes = changes[np.isfinite(changes)]
    widest = np.interp(np.nanmean(values), *np.array(_WIDEST_DAILY_CHANGE).T)
    is_changeable = len(changes) and np.sqrt(np.mean(changes**2)) > widest
    return "F" if high > _HOTTEST or np.nanmean(values) > _WIDEST_DAILY_CHANGE[-1][0] or is_changeable else "C"
