"""Judges each value of one weather variable at one place. Times are in seconds from 1970."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from koopcast.data.arrays import runs
from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.weather.checks.physical_limits import Quantity, Unit, unit_in_use
from koopcast.weather.checks.usual_day import DAY, HOUR, UsualDay, hourly_changes, repeats

# A function from times to the seasonal normal at each time, and the standard deviation of departures from the normal.
Season = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# A value is unusual if it lies this many standard deviations outside the usual day, or from the seasonal normal.
_RECENT_DEVIATIONS = 7  # of the last weeks' daily levels; the season's first cold spell can reach 6
_SEASON_DEVIATIONS = 6.5  # the most extreme heat waves and cold spells on record reach about 5
# Where the season is known, a value within this share of the margin around the last weeks still passes, so that an odd
# year is not refused.
_SHARE_OF_MARGIN_FOR_SEASON = 0.4
_SEASON_LEAST_MARGIN = 0.9  # as a share of `Quantity.least_margin`, since the season is the better guide

_JUMP_OVER_USUAL = 4.5  # times a usual day's largest change in an hour
_LASTING_JUMP = 1.5  # a front is also a jump that lasts, so such a jump must be this many times larger
_SPIKE_HOURS = 6  # a jump that is undone within this many hours is a spike
_LONGEST_JUMP_DAYS = 2  # after this many days, the level that a jump led to is judged on its own
_LOST_SIGN_JUMP = 0.7  # a jump to the same value with the other sign needs only this share of the usual size
_LONGEST_LOST_SIGN_DAYS = 7  # replaces _LONGEST_JUMP_DAYS for a jump that looks like a lost minus sign
_RAMP_OVER_USUAL = 1.5  # times a usual day's largest change: a steeper line to a bad value is interpolated from it

_COARSE_CHANGES = 21  # a variable with fewer changes a day is taken to be rounded
_COARSE_STUCK_HOURS = 22  # rounded values repeat for longer, so they are stuck only after this many hours
_DAILY_CHANGES = 2  # a variable with no more changes a day is a daily figure or a flag, which is never stuck
_NIGHT_HOURS = 3  # on each side of solar midnight
_BRIGHT_IRRADIANCE = 300  # W/m²: more than this cannot be sunlight during those hours
_DIM_IRRADIANCE = 100  # W/m²: where a usual day's peak is lower, as in a polar winter, a whole day may be dark


class Fault(IntEnum):
    """Why a value is set aside. Among faults, a lower number is more serious."""

    NONE = 0
    IMPOSSIBLE = 1
    STUCK = 2
    UNUSUAL = 3
    JUMP = 4
    CODE = 5  # such as -9999, which the reader has already taken out


def find_faults(
    times: np.ndarray,
    values: np.ndarray,
    quantity: Quantity,
    stated_unit: str | None,
    usual: UsualDay,
    season: Season | None = None,
) -> np.ndarray:
    """A `Fault` for each value. `values` must have no NaN. Where `times` go back, another ensemble member begins."""
    faults = np.zeros(len(values), dtype=np.int8)
    if not len(values):
        return faults
    unit = unit_in_use(quantity, stated_unit, _median(usual.low), _median(usual.high))
    if unit:
        faults[(values < unit.lowest) | (values > unit.highest)] = Fault.IMPOSSIBLE
        faults[(faults == 0) & _is_unusual(times, values, quantity, unit, usual, season)] = Fault.UNUSUAL
    faults[(faults == 0) & _is_stuck(times, values, quantity, unit, usual)] = Fault.STUCK
    if unit and np.isfinite(quantity.least_jump):
        if faults.any():
            _extend_over_ramps(faults, times, values, usual)
        kept = np.flatnonzero(faults == 0)
        usual = UsualDay(*(field[kept] if np.ndim(field) else field for field in usual))
        faults[kept[_follows_a_jump(times[kept], values[kept], quantity.least_jump * unit.size, usual)]] = Fault.JUMP
    return faults


def _median(field: np.ndarray) -> float:
    return float(np.sort(field)[len(field) // 2] if np.ndim(field) else field)


def _beyond_usual(values: np.ndarray, usual: UsualDay) -> np.ndarray:
    """How far each value lies outside the usual day's range; 0 within it."""
    return np.maximum(np.maximum(values - usual.high, usual.low - values), 0)


def _is_unusual(
    times: np.ndarray, values: np.ndarray, quantity: Quantity, unit: Unit, usual: UsualDay, season: Season | None
) -> np.ndarray:
    """Whether each value is far from the last weeks and from any known seasonal normal, or is sunshine at night."""
    least = quantity.least_margin * unit.size
    distance = _beyond_usual(values, usual) / np.maximum(least, _RECENT_DEVIATIONS * usual.spread)
    found = distance > (1 if season is None else _SHARE_OF_MARGIN_FOR_SEASON)
    if season is not None and found.any():
        normal, spread = season(times[found])
        season_margin = np.maximum(_SEASON_LEAST_MARGIN * least, _SEASON_DEVIATIONS * spread)
        found[found] = np.abs(values[found] - normal) > season_margin
    if quantity.follows_the_sun:
        from_noon = 2 * np.pi * (times % DAY) / DAY - np.arctan2(usual.peak_sine, usual.peak_cosine)
        has_nights = (usual.low < _DIM_IRRADIANCE * unit.size / 10) & (np.hypot(usual.peak_sine, usual.peak_cosine) > 0)
        found |= (
            has_nights
            & (np.cos(from_noon) < -np.cos(np.pi * _NIGHT_HOURS / 12))
            & (values > _BRIGHT_IRRADIANCE * unit.size)
        )
    return found


def _is_stuck(
    times: np.ndarray, values: np.ndarray, quantity: Quantity, unit: Unit | None, usual: UsualDay
) -> np.ndarray:
    """Whether each value is in a run of equal values that lasts longer than such runs do in real weather."""
    gaps = np.diff(times, prepend=times[0])
    begins = ~repeats(values) | (gaps <= 0) | (gaps > SHORT_GAP_HOURS * HOUR)
    firsts = np.flatnonzero(begins)
    hours = (times[np.append(firsts[1:], len(times)) - 1] - times[firsts]) / HOUR
    if hours.max() < quantity.stuck_hours:
        return np.zeros(len(values), dtype=bool)
    longest = np.maximum(quantity.stuck_hours, _COARSE_STUCK_HOURS * (usual.changes < _COARSE_CHANGES))
    is_dim = quantity.follows_the_sun & (usual.high < _DIM_IRRADIANCE * (unit.size if unit else np.inf))
    rests = (quantity.rests_at_zero | is_dim) & (values <= 0) | quantity.rests_at_top & (values >= usual.high)
    return (hours[begins.cumsum() - 1] >= longest) & (usual.changes > _DAILY_CHANGES) & ~rests


def _extend_over_ramps(faults: np.ndarray, times: np.ndarray, values: np.ndarray, usual: UsualDay) -> None:
    """Marks, in `faults`, the values that were interpolated from a bad value.

    Coarse weather is joined by straight lines onto the load's steps, so one bad value spoils its neighbours.
    """
    gaps, slopes = np.diff(times), np.diff(values)
    is_steep = np.abs(slopes) * HOUR > _RAMP_OVER_USUAL * np.broadcast_to(usual.largest_change, len(values))[1:] * gaps
    is_on_a_line = (gaps[1:] > 0) & (gaps[:-1] > 0) & np.isclose(slopes[1:], slopes[:-1], rtol=1e-3) & is_steep[1:]
    for _, start, stop in zip(*runs(is_on_a_line[None]), strict=True):
        inside = faults[start + 1 : stop + 1]
        inside[inside == 0] = max(faults[start], faults[stop + 1])


def _follows_a_jump(times: np.ndarray, values: np.ndarray, least_jump: float, usual: UsualDay) -> np.ndarray:
    """Whether each value lies between a sudden change that leads out of the usual range and the return from it.

    A change towards the usual range is never a fault: that is how a sea breeze ends a day of record heat.
    """
    found = np.zeros(len(values), dtype=bool)
    changes, earlier = hourly_changes(times, values)
    sizes = np.abs(changes) / np.maximum(least_jump, _JUMP_OVER_USUAL * usual.largest_change)
    if not (sizes > _LOST_SIGN_JUMP).any():
        return found
    beyond = _beyond_usual(values, usual)
    outwards = beyond - beyond[earlier]
    lost_its_sign = (
        (sizes > _LOST_SIGN_JUMP) & (outwards > 0) & (np.abs(values + values[earlier]) < usual.largest_change)
    )
    for start in np.flatnonzero((sizes > 1) & (outwards > 0) | lost_its_sign).tolist():
        before = earlier[start]
        if found[before]:
            continue
        # The values that follow, up to the end of this ensemble member.
        elapsed = times[start:] - times[start]
        longest = DAY * (_LONGEST_LOST_SIGN_DAYS if lost_its_sign[start] else _LONGEST_JUMP_DAYS)
        count = np.append((np.diff(elapsed) <= 0) | (elapsed[1:] >= longest), True).argmax() + 1
        is_back = (values[start : start + count] - values[before]) / (values[start] - values[before]) < 0.5
        length = is_back.argmax() if is_back.any() else count
        is_brief = elapsed[length - 1] < _SPIKE_HOURS * HOUR
        leads_far_out = outwards[start] > abs(changes[start]) / 2
        is_spike = is_brief and (is_back.any() or leads_far_out)
        if is_spike or (leads_far_out and sizes[start] > _LASTING_JUMP) or lost_its_sign[start]:
            found[before + 1 : start + length] = True
    return found
