"""Sunshine and rain that are summed through the day, or through a forecast, as reanalyses and rain gauges give them."""

import numpy as np

_ROUNDING = 1e-3  # a running sum may fall by this share of itself, because values are packed into few bits
# Values for single intervals soon fall again. It takes this many steps above zero with no fall to rule them out.
_FEWEST_STEPS = 12
_FEWEST_OF_EACH = 3  # of those steps, this many must rise, and this many must hold


def hourly_gains(times: np.ndarray, groups: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The amount for each hour before each stamp, if the values are running sums; otherwise None.

    Each array is [row], in order of group and time. `times` are seconds, and the values have no NaN.
    """
    before, is_next = np.roll(values, 1), np.append(False, np.diff(groups) == 0)
    seconds = np.diff(times, prepend=0)
    is_next &= (seconds > 0) & (seconds <= 6 * 3600)
    falls, rises = is_next & (values < before * (1 - _ROUNDING)), is_next & (values > before) & (before > 0)
    # A sum restarts at one time of day, or at two an hour apart if that time follows summer time.
    restart_times = np.unique(times[falls] % 86400)
    is_daily = len(restart_times) < 2 or (len(restart_times) == 2 and np.diff(restart_times)[0] in (3600, 82800))
    holds = is_next & (before > 0) & ~falls & ~rises  # at night, or when the rain has stopped
    if not is_daily or (holds | rises).sum() < _FEWEST_STEPS or min(holds.sum(), rises.sum()) < _FEWEST_OF_EACH:
        return None
    restarts = falls | (times % 86400 == restart_times[0]) if len(restart_times) == 1 else falls
    gains = np.where(restarts, values, (values - before).clip(min=0))
    return np.where(is_next, gains * 3600 / seconds.clip(min=1), np.nan)
