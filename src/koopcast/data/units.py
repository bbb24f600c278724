"""Units of electric power and energy, as people write them."""

import re
import unicodedata
from functools import lru_cache

POWER, ENERGY, REGISTER = MEASURES = ("power", "energy", "register")

_SIZES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
# Patterns that are replaced, in this order, to turn a spelled-out unit into its symbol.
_SPELLINGS = {
    r"kilo[ -]?(?=watt)": "k",
    r"mega[ -]?(?=watt)": "M",
    r"giga[ -]?(?=watt)": "G",
    r"watts?[ _-]?(hours?|heures?|stunden?|uur|horas?|ora)": "Wh",
    r"watts?": "W",
    "\u043a(?=\u0432\u0442)": "k",  # Cyrillic
    "\u043c(?=\u0432\u0442)": "M",
    "\u0432\u0442[ .*\u00b7\u22c5]?\u0447": "Wh",
    "\u0432\u0442": "W",
    "\u5343\u74e6[\u65f6\u6642]": "kWh",  # Chinese
    "\u5343\u74e6": "kW",
    r"(?<=[kmg]w)[ .*\u00b7\u22c5-]h(?![a-z])": "h",
    r"(?<![a-z])(?-i:k)[ _](?=wh?(?![a-z]))": "k",
    r"(?<=[kmg]wh)(rs?|s)(?![a-z])": "",
    r"(?<=[a-z]{3})(?-i:(?=([kKM]W|Kw)h?\b|(?<![kKMG])Wh\b))": " ",  # as in ConsumptionkWh
    "[\u4e07\u842c][kmg]wh?": "",  # tens of thousands, for which we have no prefix
    r"(?<=w)h ?/ ?h(?![a-z])": "",  # energy per hour is power
}
_PREFIXED = re.compile(r"(?<![a-z])([kmg]|t(?=wh))w(h?)(?![a-z])", re.IGNORECASE)
# With no prefix, W may also mean west, and WH a water heater. So these count only where a unit usually stands.
_UNPREFIXED = re.compile(
    r"(?:^|[(\[_]|\bin |, |\b(?:power|energy) )()w(h?)(?=$|[)\]]|(?<=h)_)|\b()(?-i:W(h))\b", re.IGNORECASE
)
_PRICE = re.compile(
    r"[$\u00a3\u20ac]|(?<![a-z])(p|c|ct|cents?|eur|usd|gbp|chf|aud|[nsd][oek]k|kr|\w?re) ?/ ?[km]wh", re.IGNORECASE
)
_OTHER_SYMBOLS = (
    r"[km]?varh?|[km]vah?|[ns]?m3|ft3|therms?|ccf|mcf|[gm]j|(mm)?btu|gal(lons?)?|lit(re|er)s?|hz|\u00b0[cf]"
    r"|[km]?(ohms?|\u03a9)|hpa|m?bar(?=[)\]])|rpm"
)
_OTHER_UNIT = re.compile(rf"(?<![a-z])({_OTHER_SYMBOLS})(?![a-z0-9])|[(\[](k?v|a|l|%)[)\]]", re.IGNORECASE)
_OTHER_UNIT_SET_APART = re.compile(
    rf"([(\[/_]|\bin ) ?({_OTHER_SYMBOLS}|%)(/\w+)?($|[)\]])|\b([km]va(rh?|h)?|therms|mmbtu)\b", re.IGNORECASE
)


@lru_cache(maxsize=65536)
def unit_in(text: str) -> str | None:
    """The unit of power or energy that the text names, such as "kWh"; None if it names none."""
    text = unicodedata.normalize("NFKC", text).strip()
    for spelling, symbol in _SPELLINGS.items():
        text = re.sub(spelling, symbol, text, flags=re.IGNORECASE)
    if not (found := _PREFIXED.search(text) or _UNPREFIXED.search(text)):
        return None
    prefix, hours = (part for part in found.groups() if part is not None)
    return f"{prefix.upper().replace('K', 'k')}W{hours.lower()}"


def is_of_something_else(text: str, may_be_a_name: bool = False) -> bool:
    """Whether the text names a unit that no electric load has, such as m3, kvarh or a price per kWh.

    If the text `may_be_a_name`, as "Block M3" and "Building (A)" are, the unit must be set apart, and must be
    longer than one letter.
    """
    text = unicodedata.normalize("NFKC", text).strip()
    other = _OTHER_UNIT_SET_APART if may_be_a_name else _OTHER_UNIT
    return bool(_PRICE.search(text) or (other.search(text) and not unit_in(text)))


def measure_of(unit: str | None) -> str | None:
    """`ENERGY` or `POWER`, whichever the unit measures; None if there is no unit."""
    return unit and (ENERGY if unit.endswith("h") else POWER)


def for_measure(unit: str | None, measure: str | None) -> str | None:
    """The unit with the same prefix that suits the measure: kW for power, and kWh otherwise."""
    if not unit or not measure:
        return unit
    return unit.removesuffix("h") + ("" if measure == POWER else "h")


def size(unit: str) -> float:
    """The unit's size in watts, or in watt-hours."""
    return _SIZES[unit.partition("W")[0]]
