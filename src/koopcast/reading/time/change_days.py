"""Finds the instants of rows on days when the clock changes. On such days a file's labels are often not clock times."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from koopcast.data.places import zone
from koopcast.reading.table import Findings

DAY = np.timedelta64(86400, "s")
_HOUR = np.timedelta64(3600, "s")
NO_INSTANT = np.datetime64("NaT", "s")
FILLER = np.datetime64(-(2**40), "s")  # marks a row that the publisher invented, to give a short day 24 hours
_FILLER_TOLERANCE = 5e-5  # relative; filler that is the mean of its neighbours may have been rounded


class LocalStamps(NamedTuple):
    """The rows that share a clock."""

    wall: np.ndarray  # [row]: the stamp on the local clock
    ids: np.ndarray  # [row]: which series, or group of series, the row belongs to
    load: np.ndarray  # [row, column]
    repeat_flag: np.ndarray | None  # [row]: whether the file flags the row as the hour that the clock repeats
    numbered_on: np.ndarray | None  # each row's day, if its time comes from an hour or period number

    def chosen(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(None if field is None else field[rows] for field in self))  # type: ignore[arg-type]


def counted_from_midnight(rows: LocalStamps, clock: str) -> np.ndarray:
    """[row]: the instant in UTC, where hour or period numbers count from midnight; NaT for all other rows.

    On a day of 23 or 25 hours, such numbers may count the day's intervals instead of naming clock times. They do so if
    they run past 24 hours, or if they fill the skipped hour and stop an hour early.
    """
    instants = np.full(len(rows.wall), NO_INSTANT)
    if rows.numbered_on is None:
        return instants
    days = pd.unique(rows.numbered_on)
    midnights, next_midnights = _day_bounds(days, clock)
    for day in np.flatnonzero(next_midnights - midnights != DAY):
        today = rows.numbered_on == days[day]
        elapsed, length = rows.wall[today] - days[day], next_midnights[day] - midnights[day]
        last = elapsed[~np.isnan(rows.load[today]).all(axis=1)].max(initial=np.timedelta64(0, "s"))
        skipped = np.isnat(localised(rows.wall[today], clock, True))
        fills_skipped_hour = not np.isnan(rows.load[today][skipped]).all()
        if last >= DAY or (length < DAY and last < length and fills_skipped_hour):
            instants[today] = midnights[day] + elapsed
    return instants


def counted_in_order(rows: LocalStamps, clock: str, ending: np.timedelta64, findings: Findings) -> np.ndarray:
    """[row]: the instant in UTC, on days whose labels put the clock change in the wrong hour; NaT for all other rows.

    The rows of such a day are counted from midnight, so the day must have exactly one reading for each interval. An
    hour of filler is not counted, and its rows get `FILLER`. `ending` is how far each stamp lies after the start of
    its interval.
    """
    instants, starts = np.full(len(rows.wall), NO_INSTANT), rows.wall - ending
    day_codes, day_numbers = pd.factorize(starts.astype(np.int64) // 86400)
    days = (day_numbers * 86400).astype("datetime64[s]")
    midnights, next_midnights = _day_bounds(days, clock)
    changing = np.flatnonzero((next_midnights - midnights != DAY)[day_codes])
    if not len(changing):
        return instants
    is_newest_first = np.sign(np.diff(starts).astype(np.int64)).sum() < 0
    # Sort the rows of the change days by series, day and stamp. Equal stamps keep the file's order in time.
    file_order = -changing if is_newest_first else changing
    order = changing[np.lexsort((file_order, starts[changing], day_codes[changing], rows.ids[changing]))]
    summer, winter = localised(starts[order], clock, True), localised(starts[order], clock, False)
    # A group is one day of one series.
    is_first = (np.diff(day_codes[order], prepend=-1) != 0) | (np.diff(rows.ids[order], prepend=-1) != 0)
    # A twin has the same stamp as the row before, and other readings.
    is_twin = ~is_first & (np.diff(starts[order], prepend=starts[:1]) == np.timedelta64(0))
    is_twin &= (np.nan_to_num(rows.load[order]) != np.nan_to_num(rows.load[np.roll(order, 1)])).any(axis=1)
    is_label_unambiguous = localised(rows.wall[order], clock, True) == localised(rows.wall[order], clock, False)
    repeats_wrong_hour = is_twin & (summer == winter) & is_label_unambiguous
    fills_skipped_hour = np.isnat(summer) & np.nan_to_num(rows.load[order]).any(axis=1)
    is_mislabelled = repeats_wrong_hour | fills_skipped_hour
    edges = np.append(np.flatnonzero(is_first), len(order))
    for group in np.unique(np.cumsum(is_first)[is_mislabelled]):
        members = slice(edges[group - 1], edges[group])
        today, day = order[members], day_codes[order[members.start]]
        gaps = np.diff(starts[today])
        step = np.append(gaps[gaps > np.timedelta64(0)], _HOUR).min()
        is_real = ~_made_up(rows.load[today], np.isnat(summer[members]), int(_HOUR // step))
        counted = midnights[day] + (starts[today[0]] - days[day]) + step * np.arange(is_real.sum())
        is_moved = (counted != summer[members][is_real]) & (counted != winter[members][is_real])
        if len(counted) * step == next_midnights[day] - midnights[day] and is_moved.sum() * step <= 2 * _HOUR:
            instants[today] = FILLER
            instants[today[is_real]] = counted
            findings.note_inference(
                f"On {days[day].astype('datetime64[D]')} the labels miss the hour of the clock change, so the readings "
                f"were counted from midnight{'' if is_real.all() else ', less an hour that was made up'}."
            )
    return instants


def _day_bounds(days: np.ndarray, clock: str) -> tuple[np.ndarray, np.ndarray]:
    """The instants in UTC at which each local day starts and ends."""
    return localised(days, clock, True, "shift_forward"), localised(days + DAY, clock, True, "shift_forward")


def _made_up(load: np.ndarray, is_skipped: np.ndarray, per_hour: int) -> np.ndarray:
    """[row]: which rows of a 23-hour day are filler, put in the hour before or after the one that the clock skips.

    Filler is blank, zero, or the mean of the hours on either side. In the skipped hour it may also copy one of them.
    """
    is_filler, skipped = np.zeros(len(load), dtype=bool), np.flatnonzero(is_skipped)
    if (
        len(skipped) != per_hour
        or skipped[0] < per_hour
        or skipped[-1] + 2 * per_hour >= len(load)
        or len(load) != 24 * per_hour
    ):
        return is_filler
    for rows in (skipped, skipped - per_hour, skipped + per_hour):
        beside = load[np.maximum(rows - per_hour, 0)], load[rows + per_hour]
        guesses = [(beside[0] + beside[1]) / 2, *(beside if rows is skipped else ())]
        is_blank = not np.nan_to_num(load[rows]).any() and np.nan_to_num(np.delete(load, rows, 0)).any(axis=1).all()
        if is_blank or any(np.allclose(load[rows], guess, rtol=_FILLER_TOLERANCE, equal_nan=True) for guess in guesses):
            is_filler[rows] = rows is not skipped  # if the skipped hour is the filler, the labels are right
            break
    return is_filler


def localised(wall: np.ndarray, clock: str, summer: bool, skipped: str = "NaT") -> np.ndarray:
    """Local stamps as instants in UTC.

    A stamp in the repeated hour is read as summer time if `summer` is true. `skipped` is pandas' `nonexistent`: what to
    do with a stamp in the hour that the clock skips.
    """
    local = pd.DatetimeIndex(wall).tz_localize(zone(clock), ambiguous=np.full(len(wall), summer), nonexistent=skipped)
    return local.tz_convert(None).to_numpy().astype("datetime64[s]")
