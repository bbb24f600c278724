"""What each kind of weather can physically be, in its usual units."""

import math
import re
from functools import cache
from typing import NamedTuple

from koopcast.data.names import words
from koopcast.weather.variables import without_unit


class Unit(NamedTuple):
    name: str
    lowest: float  # a little beyond the world's records
    highest: float
    size: float  # how many of this unit make one of the quantity's base unit
    usual_highs: tuple[float, float]  # an unstated unit is recognised by where a day's highest value usually lies
    widest_day: float = math.inf  # an unstated unit must also have a usual daily range no wider than this


class Quantity(NamedTuple):
    """One kind of weather, and the thresholds of its checks.

    Amounts are in the base unit: °C, percent, W/m², m/s, hPa or mm. Infinity switches a check off.
    """

    name: str
    header: str  # a pattern for the words of its column's name
    units: tuple[Unit, ...]  # if several fit a site's history, the first is taken
    least_margin: float  # a value this near to the site's usual range always passes, however steady the site is
    least_jump: float  # a change of this much in an hour always passes
    stuck_hours: float  # real weather holds one value for less than this
    rests_at_zero: bool = False  # it may stay at zero for any length of time, as rain does
    rests_at_top: bool = False  # it may stay at its highest value, as humidity does in fog
    follows_the_sun: bool = False  # it must be dark at night


_DEGREES = (
    Unit("C", -90, 60, 1, (-70, 46), widest_day=25),
    Unit("F", -130, 140, 1.8, (-95, 120), widest_day=42),
    Unit("K", 183, 334, 1, (200, 325), widest_day=25),
    Unit("tenths of C", -900, 600, 10, (-700, 500)),
)
# Sensors and weather models both stray a little outside 0 to 100%.
_SHARES = (Unit("share", -0.05, 1.1, 0.01, (0.2, 1.1)), Unit("%", -5, 110, 1, (1.1, 110)))
# A pyranometer reads a little below zero at night. Energy may be summed over several hours, so it has no top.
_IRRADIANCE = (
    Unit("kW/m2", -0.05, 1.6, 0.001, (0.2, 1.2)),
    Unit("W/m2", -50, 1600, 1, (0, 1400)),
    Unit("J/m2", -2e5, math.inf, 3600, (2e4, math.inf)),
)
# The values cannot tell these units apart. km/h comes first, because its limits let every real storm pass.
_SPEEDS = (
    Unit("km/h", 0, 410, 3.6, (0, 80)),
    Unit("m/s", 0, 115, 1, (0, 25)),
    Unit("mph", 0, 255, 2.24, (0, 50)),
    Unit("kn", 0, 225, 1.94, (0, 45)),
)
_PRESSURES = (
    Unit("hPa", 450, 1090, 1, (500, 1070)),
    Unit("Pa", 45_000, 109_000, 100, (50_000, 107_000)),
    Unit("kPa", 45, 109, 0.1, (50, 107)),
    Unit("inch", 13, 32.2, 0.0295, (15, 31.6)),
    Unit("tenths of hPa", 4500, 10_900, 10, (5000, 10_700)),
)
_DEPTHS = (Unit("mm", 0, 500, 1, (0, 100)), Unit("inch", 0, 20, 0.0394, (0, 4)))

_QUANTITIES = (
    Quantity("dew_point", r"\bdew", _DEGREES, 38, 15, 18),
    Quantity("temperature", r"temp[ée]rat|\b(temp|tmp|temp[cf]|t2m|tair|bulb|deg [cf])\b", _DEGREES, 32, 10, 14),
    Quantity("humidity", r"humid|feuchte|\brh\b", _SHARES, math.inf, 60, 18, rests_at_top=True),
    Quantity(
        "irradiance",
        r"irradia|radiation|strahlung|\b(ghi|dni|dhi|ssrd)\b",
        _IRRADIANCE,
        800,
        math.inf,
        22,
        follows_the_sun=True,
    ),
    Quantity("cloud", r"cloud", _SHARES[1:], math.inf, math.inf, 72, rests_at_zero=True, rests_at_top=True),
    Quantity("wind", r"\bwind ?(speed|gust)|^wind( \d+ ?m)?$", _SPEEDS, 60, 15, 22),
    Quantity("pressure", r"pressure", _PRESSURES, 110, 25, 22),
    Quantity(
        "rain", r"precip|niederschlag|\b(rain|rainfall|showers)\b", _DEPTHS, math.inf, math.inf, 36, rests_at_zero=True
    ),
)
# These columns are computed from the weather, or measure something else, so the air's limits do not apply to them.
_NOT_THE_WEATHER = re.compile(
    r"anomal|probab|deficit|vapou?r|specific|absolute|squared|cubed|indoor|set ?point|ceiling|height|"
    r"\b(diff|difference|delta|change|above|below|hdd|cdd|heating|cooling|flag|is|"
    r"soil|sea surface|water|supply|base|net|thermal|type)\b"
)


@cache
def quantity_of(header: str) -> Quantity | None:
    """The quantity that a header names; None if the column holds no weather that can be checked."""
    name = words(without_unit(header))
    if _NOT_THE_WEATHER.search(name):
        return None
    return next((quantity for quantity in _QUANTITIES if re.search(quantity.header, name)), None)


def is_air_temperature(header: str) -> bool:
    """Whether the header names the temperature of the air, and not a dew point."""
    return (quantity := quantity_of(header)) is not None and quantity.name == "temperature"


def unit_in_use(quantity: Quantity, stated: str | None, usual_low: float, usual_high: float) -> Unit | None:
    """The stated unit, or else the first that suits a usual day. None if none does, as for standardised values."""
    if math.isnan(usual_high):
        lowest, highest = min(unit.lowest for unit in quantity.units), max(unit.highest for unit in quantity.units)
        any_unit = quantity.units[0]._replace(name="any", lowest=lowest, highest=highest)
        return next((unit for unit in quantity.units if unit.name == stated), any_unit)
    for unit in sorted(quantity.units, key=lambda unit: unit.name != stated):
        is_possible = unit.lowest <= usual_low and usual_high <= unit.highest
        is_usual = (
            unit.usual_highs[0] <= usual_high <= unit.usual_highs[1] and usual_high - usual_low <= unit.widest_day
        )
        if is_possible and (is_usual or unit.name == stated):
            return unit
    return None
