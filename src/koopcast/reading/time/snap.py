"""Moves stamps that are a little off onto the grid that they were meant for."""

import numpy as np

_STEPS = np.array([60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600])  # the grids that are tried, in seconds
# A stamp is near the grid if it is within both of these limits.
_MOST_SECONDS_OFF = 120
_MOST_SHARE_OFF = 0.1  # of a step
_LEAST_SHARE_NEAR = 0.95  # if fewer of the stamps are near the grid, none is moved


def to_the_minute(wall: np.ndarray) -> np.ndarray:
    """The stamps rounded to minutes, if all are within two seconds of a minute, as 23:59:59 is. Otherwise unchanged."""
    off = (wall.astype(np.int64) + 30) % 60 - 30
    return wall - off.astype("timedelta64[s]") if np.abs(off).max() <= 2 else wall


def to_the_grid(wall: np.ndarray, ids: np.ndarray) -> np.ndarray | None:
    """The stamps moved onto their grid, which may lie some minutes past the hour. `ids` tells the series apart.

    Returns None if the stamps are on whole minutes already, or have no grid.
    """
    seconds = wall.astype(np.int64)
    if not (seconds % 60).any() or len(seconds) < 3:
        return None
    # With the series in the high bits, one sort orders by series and time, and gaps between series are huge.
    keys = ids.astype(np.int64) << 36
    gaps = np.diff(np.sort(keys + seconds, kind="stable"))
    if not len(gaps := gaps[(gaps > 0) & (gaps < 2**35)]):
        return None
    step = _STEPS[np.abs(np.log(_STEPS / np.median(gaps))).argmin()]
    # The circular mean of the stamps' positions within a step shows how far the grid is past the hour.
    sample = seconds[:: max(len(seconds) // 1000, 1)]
    centre = np.angle(np.exp(2j * np.pi * (sample % step) / step).mean())
    for phase in (0, 60 * round(centre / (2 * np.pi) * step / 60)):
        off = (seconds - phase + step // 2) % step - step // 2
        is_near = np.abs(off) <= min(_MOST_SECONDS_OFF, _MOST_SHARE_OFF * step)
        moved = seconds - off * is_near
        # If two readings would move to the same stamp, they were not meant for this grid.
        if is_near.mean() >= _LEAST_SHARE_NEAR and _distinct(keys + moved) == _distinct(keys + seconds):
            return moved.astype("datetime64[s]")
    return None


def _distinct(keys: np.ndarray) -> int:
    """The number of distinct keys."""
    return 1 + int(np.count_nonzero(np.diff(np.sort(keys, kind="stable"))))
