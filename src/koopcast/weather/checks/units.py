"""Refuses weather whose past and future are in different units."""

import numpy as np

from koopcast.data.arrays import covered, runs
from koopcast.data.steps import Steps
from koopcast.errors import KoopcastError
from koopcast.weather.variables import kind_of

# From a forecast's unit to the past's, as a factor and an offset.
_TEMPERATURES = {
    "Fahrenheit and its past in Celsius": (5 / 9, -160 / 9),
    "Celsius and its past in Fahrenheit": (9 / 5, 32),
    "Kelvin and its past in Celsius": (1, -273.15),
    "Celsius and its past in Kelvin": (1, 273.15),
    "Kelvin and its past in Fahrenheit": (9 / 5, -459.67),
    "Fahrenheit and its past in Kelvin": (5 / 9, 255.37),
}
_LEAST_JUMP_OVER_PAST = 1.5  # a suspect jump is over this many times the past's largest change from one day to the next
_MOST_JUMP_LEFT = 1 / 3  # a conversion explains a jump if it leaves less than this share of the jump
_SEAM_HOURS = 6  # if the past and the forecast are no further apart, their values are compared hour by hour
_OTHER_SCALE = 30  # a factor this large is a change of unit, as from a share to a percentage, or from W to kW
_UNIT_QUANTILE = 0.75  # a change of unit moves this quantile of the values, and a few bad values do not
_FEWEST_VALUES = 4  # that quantile needs at least this many values
_ANY_TEMPERATURE = (-130, 340)  # from the coldest in Fahrenheit to the hottest in Kelvin
_STUCK_HOURS = 6  # a value that repeats for this long is ignored here
# A day that correlates less than this with the day before has lost its sign, which no unit explains.
_LOST_SIGN_CORRELATION = -0.3
# A temperature is far from usual if it lies beyond a quartile by this many interquartile ranges, and this many degrees.
_FENCE, _LEAST_FENCE_DEGREES = 3, 20
_DAYS_TO_COMPARE = 56  # a change of unit is looked for against this many days of earlier weather


def steps_to_compare(start: int, step: int) -> Steps:
    """The steps of earlier weather to compare with weather that begins at `start`. Both arguments are in seconds."""
    return Steps(start - _DAYS_TO_COMPARE * 86400, step, _DAYS_TO_COMPARE * 86400 // step)


def usual_range(variable: str, values: np.ndarray) -> tuple[float, float]:
    """The range that a temperature keeps to, going by the bulk of its `values`. Other variables have no such range."""
    known = values[~np.isnan(values)]
    if kind_of(variable) != "temperature" or len(known) < _FEWEST_VALUES:
        return -np.inf, np.inf
    low, high = np.quantile(known, [0.25, 0.75])
    margin = max(_FENCE * (high - low), _LEAST_FENCE_DEGREES)
    return low - margin, high + margin


def check_units_agree(variable: str, stated: str | None, other: str | None) -> None:
    if stated and other and stated != other:
        raise KoopcastError(
            f"{variable!r} is given in two units, {stated} and {other}. Convert one file, or download it again in the "
            "other's unit."
        )


def check_no_jump(variable: str, past: np.ndarray, ahead: np.ndarray, day: int) -> None:
    """Raises an error if a change of unit explains a jump from `past` to `ahead`.

    Both arrays are on the load's steps, and `ahead` follows on from `past`. Either may have gaps.
    """
    past, ahead = (_without_faults(variable, values, day) for values in (past, ahead))
    before, after = np.flatnonzero(~np.isnan(past)), np.flatnonzero(~np.isnan(ahead))
    if len(before) < 3 * day or not len(after):
        return
    old, new = past[before], ahead[after]
    explanation = _other_scale(old, new, day, variable) if kind_of(variable) in ("sunshine", "other") else None
    if kind_of(variable) == "temperature":
        is_close = len(past) - before[-1] + after[0] <= _SEAM_HOURS * day // 24
        explanation = _other_temperature(old, new[:day], day, is_close)
    if explanation:
        raise KoopcastError(
            f"{variable!r} jumps from about {old[-day:].mean():.3g} in the past to {new[:day].mean():.3g} in its "
            f"forecast, as if {explanation}. Give both in the same unit. If they are, give the hours between them too."
        )


def _without_faults(variable: str, values: np.ndarray, day: int) -> np.ndarray:
    """The values with NaN where they are stuck or impossible. Such values say nothing of the unit."""
    if "cloud" in variable.casefold():  # cloud cover may stay at one value for days
        return values
    rows, starts, stops = runs((np.diff(values) == 0)[None])
    is_temperature = kind_of(variable) == "temperature"
    is_long = (stops - starts >= _STUCK_HOURS * day // 24) & (is_temperature | (values[starts] != 0))
    is_bad = covered((1, len(values)), rows[is_long], starts[is_long], stops[is_long] + 1)[0]
    if is_temperature:
        is_bad |= (values < _ANY_TEMPERATURE[0]) | (values > _ANY_TEMPERATURE[1])
    return np.where(is_bad, np.nan, values)


def _other_scale(old: np.ndarray, new: np.ndarray, day: int, variable: str) -> str | None:
    """Words for the error message if `new` is many times larger or smaller than `old`; otherwise None."""
    daily_highs = np.abs(old[len(old) % day :]).reshape(-1, day).max(axis=1)
    highest = np.abs(new).max()
    can_vanish = "cloud" in variable.casefold()
    is_smaller = (
        len(new) >= day and not can_vanish and 0 < _OTHER_SCALE * highest < np.quantile(daily_highs[-14:], 0.25)
    )
    sizes = np.abs(new[new != 0])
    is_larger = (
        len(sizes) >= _FEWEST_VALUES and np.quantile(sizes, _UNIT_QUANTILE) > _OTHER_SCALE * daily_highs.max() > 0
    )
    return "its unit had changed" if is_smaller or is_larger else None


def _other_temperature(old: np.ndarray, new: np.ndarray, day: int, is_close: bool) -> str | None:
    """Words for the error message if a temperature conversion explains the jump to `new`; otherwise None."""
    daily_means = old[len(old) % day :].reshape(-1, day).mean(axis=1)
    level = old[-day:][: len(new)].mean() if is_close else daily_means[-1]
    jump = abs(new.mean() - level)
    # A weather front can change a day's mean by as much, but it takes more than a few hours to do so.
    if jump <= _LEAST_JUMP_OVER_PAST * np.abs(np.diff(daily_means)).max() or (
        is_close and abs(new[0] - old[-1]) < jump / 2
    ):
        return None
    can_compare = is_close and len(new) == day and np.ptp(new) * np.ptp(old[-day:]) > 0
    if can_compare and np.corrcoef(new, old[-day:])[0, 1] < _LOST_SIGN_CORRELATION:
        return None
    jump_left = {name: abs(factor * new.mean() + offset - level) for name, (factor, offset) in _TEMPERATURES.items()}
    best = min(jump_left, key=jump_left.__getitem__)
    return f"that were in {best}" if jump_left[best] < _MOST_JUMP_LEFT * jump else None
