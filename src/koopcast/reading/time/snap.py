"""Moves stamps that are a little off onto the grid that they were meant for."""

import numpy as np

_STEPS = np.array([60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600])
_MOST_SECONDS_OFF, _MOST_SHARE_OFF = 120, 0.1  # of a step
_LEAST_SHARE_NEAR = 0.95


def to_the_minute(wall: np.ndarray) -> np.ndarray:
    """Stamps that are all within two seconds of a minute, as 23:59:59 is, are meant to be on it."""
    off = (wall.astype(np.int64) + 30) % 60 - 30
    return wall - off.astype("timedelta64[s]") if np.abs(off).max() <= 2 else wall


def to_the_grid(wall: np.ndarray, ids: np.ndarray) -> np.ndarray | None:
    """None if they are on whole minutes already, or have no grid. The grid may be some minutes past the hour."""
    seconds = wall.astype(np.int64)
    if not (seconds % 60).any() or len(seconds) < 3:
        return None
    keys = ids.astype(np.int64) << 36
    gaps = np.diff(np.sort(keys + seconds, kind="stable"))
    if not len(gaps := gaps[(gaps > 0) & (gaps < 2**35)]):
        return None
    step = _STEPS[np.abs(np.log(_STEPS / np.median(gaps))).argmin()]
    centre = np.angle(np.exp(2j * np.pi * (seconds[:: max(len(seconds) // 1000, 1)] % step) / step).mean())
    for phase in (0, 60 * round(centre / (2 * np.pi) * step / 60)):
        off = (seconds - phase + step // 2) % step - step // 2
        is_near = np.abs(off) <= min(_MOST_SECONDS_OFF, _MOST_SHARE_OFF * step)
        moved = seconds - off * is_near
        # Two readings that meet on one stamp were not on a grid.
        if is_near.mean() >= _LEAST_SHARE_NEAR and _count(keys + moved) == _count(keys + seconds):
            return moved.astype("datetime64[s]")
    return None


def _count(keys: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(np.sort(keys, kind="stable"))))
