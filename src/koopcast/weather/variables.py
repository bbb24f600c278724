"""Reads a weather column's header: its kind of weather, its unit, and whether its values are means."""

import re
from collections.abc import Iterable

from koopcast.data.names import words

_KINDS = {
    "temperature": r"temp[ée]rat|\b(temp|tmp|temp[cf]|t2m|tair|dew ?point|dew|bulb|deg [cf])\b",
    "sunshine": r"irradia|radiation|strahlung|sunshine|\b(ghi|dni|dhi|solar|ssrd)\b",
    "rain": r"precip|niederschlag|\b(rain|rainfall|snowfall|showers)\b",
    "other": r"humid|feuchte|cloud|pressure|\b(wind|windspeed|rh|weather)\b",
}
# Open-Meteo's names for the mean, or the sum, over the interval before the stamp.
_ENDS_AT_ITS_STAMP = re.compile(
    r"(shortwave|direct|diffuse|terrestrial)_radiation|(direct_normal|global_tilted)_irradiance"
)
# Each unit's standard spelling, and its other spellings.
_UNITS = {
    "C": "celsius",
    "F": "fahrenheit",
    "K": "kelvin",
    "km/h": "kph kmh kmph kmh1",
    "m/s": "ms ms1 mps",
    "mph": "mp/h",
    "kn": "kt kts knots",
    "hPa": "mb mbar",
    "Pa": "",
    "kPa": "",
    "W/m2": "wm2",
    "kW/m2": "kwm2",
    "J/m2": "jm2",
    "mm": "",
    "inch": "in inches",
}
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


def kind_of(header: str) -> str | None:
    """One of `_KINDS`; None if the header names no weather."""
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, words(without_unit(header)))), None)


def is_interval_mean(header: str) -> bool:
    """Whether each value is the mean over an interval, and not the value at an instant."""
    return kind_of(header) in ("sunshine", "rain") and "instant" not in words(header)


def ends_at_its_stamp(header: str, is_any_service: bool = False) -> bool:
    """Whether the header is Open-Meteo's, or another service's, for a mean over the interval before the timestamp."""
    return bool(_ENDS_AT_ITS_STAMP.match(header) or (is_any_service and words(without_unit(header)) == "ssrd"))


def without_unit(header: str) -> str:
    return _UNIT.sub("", header)


def unit_of(header: str) -> str | None:
    """The standard spelling of the header's unit; None if the header names no known unit."""
    found = _UNIT.search(header)
    text = re.sub(r"deg(rees?)?|[^a-z0-9%/]", "", found[1].casefold().replace("\u00b2", "2")) if found else ""
    return next((unit for unit, others in _UNITS.items() if text in (unit.casefold(), *others.split())), None)


def column_for(variable: str, headers: Iterable[str]) -> str | None:
    """The header that names `variable`, ignoring unit and case; None if there is none.

    Failing that, it is the only header that adds a height, as `temperature_2m` does to `temperature`.
    """
    sought = words(without_unit(variable))
    names = {header: words(without_unit(header)) for header in headers}
    if variable in names:
        return variable
    if same := [header for header, name in names.items() if name == sought]:
        return same[0]
    at_a_height = [header for header, name in names.items() if re.fullmatch(rf"{re.escape(sought)} \d+ ?m", name)]
    return at_a_height[0] if len(at_a_height) == 1 else None
