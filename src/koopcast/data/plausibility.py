"""A last check after reading: load that no meter would show suggests that the file was misread."""

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.units import REGISTER
from koopcast.errors import listing

_DAYS_JUDGED = 60  # only the last days are looked at
_FEWEST_DAYS = 1  # a series with less than this is not judged
_FEWEST_CHANGES = 12  # nor is a series with fewer pairs of readings; a rising series also needs this many rises
_MOST_FALLS_PER_RISE = 0.02  # a series with no more falls than this for each rise is only ever rising
_FEWEST_DAYS_OF_GROWTH = 10  # to judge growth from day to day
_LEAST_GROWTH = 0.4  # a growing day rises by more than this share of the day's range
_LEAST_SHARE_OF_DAYS_GROWING = 0.8
_MOST_BACKWARDS = 0.4  # the share of a register's non-zero gains that may be negative


def misreading_warnings(load: LoadData) -> list[str]:
    """A message for each sign that the load was misread.

    Constant load counts only if most series have it. A fleet may have a few idle meters, which get their own status.
    """
    values = load.values[:, max(load.known_steps - _DAYS_JUDGED * load.day, 0) : load.known_steps]
    changes = np.diff(values, axis=1)
    rises, falls = (changes > 0).sum(axis=1), (changes < 0).sum(axis=1)
    is_long = (~np.isnan(changes)).sum(axis=1) >= max(_FEWEST_DAYS * load.day - 1, _FEWEST_CHANGES)
    names, found = np.array(load.series, dtype=object), []
    is_constant = is_long & (rises + falls == 0)
    if 2 * is_constant.sum() > len(names):
        found.append(
            f"The load of {listing(names[is_constant], 5)} is constant. Check that data.target names the right column."
        )
    hardly_falls = (rises >= _FEWEST_CHANGES) & (falls <= _MOST_FALLS_PER_RISE * rises)
    is_rising = is_long & (hardly_falls | _grows_daily(values, load.day))
    if is_rising.any():
        advice = (
            "Check data.target"
            if load.measure == REGISTER
            else "If it is a meter's register, set data.measure=register"
        )
        found.append(f"The load of {listing(names[is_rising], 5)} is only ever rising, which no load does. {advice}.")
    runs_back = is_long & ((values < 0).sum(axis=1) > _MOST_BACKWARDS * (values != 0).sum(axis=1))
    only_back = runs_back & ~(values > 0).any(axis=1)
    if load.measure == REGISTER and only_back.any():
        found.append(
            f"The register of {listing(names[only_back], 5)} only falls, so its load is negative. If the meter is "
            "wired in reverse, change the readings' sign."
        )
    if load.measure == REGISTER and (runs_back := runs_back & ~only_back).any():
        found.append(
            f"The register of {listing(names[runs_back], 5)} runs backwards about as often as forwards. Unless it "
            "nets off solar power, it is no register: leave out data.measure."
        )
    return found


def _grows_daily(values: np.ndarray, day: int) -> np.ndarray:
    """[series]: whether the values rise from most days to the next.

    This finds a register that nets off solar power, which falls within a day but still rises from day to day.
    """
    if not day or (count := values.shape[1] // day) < _FEWEST_DAYS_OF_GROWTH:
        return np.zeros(len(values), dtype=bool)
    days = values[:, : count * day].reshape(len(values), count, day)
    growth, ranges = np.diff(days[..., 0], axis=1), np.ptp(days, axis=2)[:, :-1]
    return (growth > _LEAST_GROWTH * ranges).mean(axis=1) > _LEAST_SHARE_OF_DAYS_GROWING
