"""Days on which the clock changes, where a file's labels often do not follow it."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from koopcast.data.places import zone
from koopcast.reading.table import Findings

DAY, _HOUR = np.timedelta64(86400, "s"), np.timedelta64(3600, "s")
NEVER = np.datetime64("NaT", "s")
MADE_UP = np.datetime64(-(2**40), "s")  # stands for a row that is filler
_CLOSE = 5e-5  # a mean that was rounded again


class LocalStamps(NamedTuple):
    """The rows that share a clock."""

    wall: np.ndarray
    ids: np.ndarray
    load: np.ndarray  # [row, column]
    repeat_flag: np.ndarray | None  # the file flags it as the hour that the clock repeats
    numbered_on: np.ndarray | None  # each row's day, if its time comes from an hour or period number

    def chosen(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(None if field is None else field[rows] for field in self))  # type: ignore[arg-type]


def counted_from_midnight(rows: LocalStamps, clock: str) -> np.ndarray:
    """On a day of 23 or 25 hours, numbers may count its intervals instead of naming clock times. Else NaT."""
    instants = np.full(len(rows.wall), NEVER)
    if rows.numbered_on is None:
        return instants
    days = pd.unique(rows.numbered_on)
    midnights, next_midnights = (localised(one, clock, True, "shift_forward") for one in (days, days + DAY))
    for at in np.flatnonzero(next_midnights - midnights != DAY):
        today = rows.numbered_on == days[at]
        elapsed, length = rows.wall[today] - days[at], next_midnights[at] - midnights[at]
        last = elapsed[~np.isnan(rows.load[today]).all(axis=1)].max(initial=np.timedelta64(0, "s"))
        skipped = np.isnat(localised(rows.wall[today], clock, True))
        if last >= DAY or (length < DAY and last < length and not np.isnan(rows.load[today][skipped]).all()):
            instants[today] = midnights[at] + elapsed
    return instants


def counted_in_order(rows: LocalStamps, clock: str, ending: np.timedelta64, findings: Findings) -> np.ndarray:
    """Where the labels put the change in the wrong hour, the rows' order tells their instants. Else NaT.

    The day must have a reading for each of its intervals, bar those of an hour that was made up.
    """
    instants, starts = np.full(len(rows.wall), NEVER), rows.wall - ending
    codes, numbers = pd.factorize(starts.astype(np.int64) // 86400)
    days = (numbers * 86400).astype("datetime64[s]")
    midnights, next_midnights = (localised(one, clock, True, "shift_forward") for one in (days, days + DAY))
    changing = np.flatnonzero((next_midnights - midnights != DAY)[codes])
    if not len(changing):
        return instants
    is_newest_first = np.sign(np.diff(starts).astype(np.int64)).sum() < 0
    order = changing[
        np.lexsort((-changing if is_newest_first else changing, starts[changing], codes[changing], rows.ids[changing]))
    ]
    summer, winter, as_labelled = (
        localised(wall[order], clock, flag) for wall, flag in ((starts, True), (starts, False), (rows.wall, True))
    )
    is_first = (np.diff(codes[order], prepend=-1) != 0) | (np.diff(rows.ids[order], prepend=-1) != 0)
    is_twin = ~is_first & (np.diff(starts[order], prepend=starts[:1]) == np.timedelta64(0))
    is_twin &= (np.nan_to_num(rows.load[order]) != np.nan_to_num(rows.load[np.roll(order, 1)])).any(axis=1)
    is_odd = (is_twin & (summer == winter) & (as_labelled == localised(rows.wall[order], clock, False))) | (
        np.isnat(summer) & np.nan_to_num(rows.load[order]).any(axis=1)
    )
    edges = np.append(np.flatnonzero(is_first), len(order))
    for group in np.unique(np.cumsum(is_first)[is_odd]):
        own = slice(edges[group - 1], edges[group])
        today, at = order[own], codes[order[own.start]]
        gaps = np.diff(starts[today])
        step = np.append(gaps[gaps > np.timedelta64(0)], _HOUR).min()
        is_real = ~_made_up(rows.load[today], np.isnat(summer[own]), int(_HOUR // step))
        counted = midnights[at] + (starts[today[0]] - days[at]) + step * np.arange(is_real.sum())
        is_moved = (counted != summer[own][is_real]) & (counted != winter[own][is_real])
        if len(counted) * step == next_midnights[at] - midnights[at] and is_moved.sum() * step <= 2 * _HOUR:
            instants[today] = MADE_UP
            instants[today[is_real]] = counted
            findings.interpret(
                f"On {days[at].astype('datetime64[D]')} the labels miss the hour of the clock change, so the readings "
                f"were counted from midnight{'' if is_real.all() else ', less an hour that was made up'}."
            )
    return instants


def _made_up(load: np.ndarray, is_skipped: np.ndarray, hour: int) -> np.ndarray:
    """Which rows of a short day are filler in the hour before or after the skipped one, while that one is real."""
    is_filler, skipped = np.zeros(len(load), dtype=bool), np.flatnonzero(is_skipped)
    if len(skipped) != hour or skipped[0] < hour or skipped[-1] + 2 * hour >= len(load) or len(load) != 24 * hour:
        return is_filler
    for rows in (skipped, skipped - hour, skipped + hour):
        beside = load[np.maximum(rows - hour, 0)], load[rows + hour]
        guesses = [(beside[0] + beside[1]) / 2, *(beside if rows is skipped else ())]
        is_blank = not np.nan_to_num(load[rows]).any() and np.nan_to_num(np.delete(load, rows, 0)).any(axis=1).all()
        if is_blank or any(np.allclose(load[rows], guess, rtol=_CLOSE, equal_nan=True) for guess in guesses):
            is_filler[rows] = rows is not skipped
            break
    return is_filler


def localised(wall: np.ndarray, clock: str, summer: bool, skipped: str = "NaT") -> np.ndarray:
    local = pd.DatetimeIndex(wall).tz_localize(zone(clock), ambiguous=np.full(len(wall), summer), nonexistent=skipped)
    return local.tz_convert(None).to_numpy().astype("datetime64[s]")
