"""What a weather column's header says of it."""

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
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, words(bare(header)))), None)


def is_interval_mean(header: str) -> bool:
    """If not, each value is that of an instant."""
    return kind_of(header) in ("sunshine", "rain") and "instant" not in words(header)


def ends_at_its_stamp(header: str) -> bool:
    return bool(_ENDS_AT_ITS_STAMP.match(header))


def bare(header: str) -> str:
    return _UNIT.sub("", header)


def unit_of(header: str) -> str | None:
    """With one spelling for each; None if the header names no unit that is known."""
    found = _UNIT.search(header)
    text = re.sub(r"deg(rees?)?|[^a-z0-9%/]", "", found[1].casefold().replace("\u00b2", "2")) if found else ""
    return next((unit for unit, others in _UNITS.items() if text in (unit.casefold(), *others.split())), None)


def column_for(variable: str, headers: Iterable[str]) -> str | None:
    """The header that is `variable` but for its unit and its case; or the only one that adds a height to that."""
    wanted, named = words(bare(variable)), {header: words(bare(header)) for header in headers}
    same = [header for header, name in named.items() if name == wanted]
    at_a_height = [header for header, name in named.items() if re.fullmatch(rf"{re.escape(wanted)} \d+ ?m", name)]
    return variable if variable in named else next(iter(same or at_a_height * (len(at_a_height) == 1)), None)
