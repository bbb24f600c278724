"""The energy between a register's readings, through glitches, resets and rollovers."""

from typing import NamedTuple

import numpy as np

from koopcast.data.register_ends import PLAUSIBLE, limit_above
from koopcast.reading.quantities.readings import DAY, Readings

_GLITCH_FALL, _GLITCH_SPIKE = 10, 100  # times the usual gain
_UNDONE = 0.25  # of a glitch, that its way back may differ by
_LARGE_GAIN = 0.95  # the quantile of a series' gains that counts as large
_OTHER_METER = 300  # times a large gain
_DAYS_BETWEEN_RESETS = 40  # if they come more often, they are the counter's habit
_SMALLEST_DIAL = 999  # no register rolls over sooner


class Gains(NamedTuple):
    readings: Readings  # bar glitches
    energy: np.ndarray  # [reading]: from it to the next; NaN where that is not known
    mended: dict[str, int]  # how many there were of each kind of break


def gains_of(readings: Readings, is_irregular: np.ndarray) -> Gains:
    """`is_irregular` is [series]: those log each change, so nothing is lost before a reset to zero."""
    glitches = _glitches(readings)
    readings = readings[~glitches] if glitches.any() else readings
    rises = readings.changes > 0
    # The largest two may be breaks, however few readings there are.
    large_gains = np.minimum(readings.quantile(readings.changes, rises, _LARGE_GAIN), _third_largest(readings))
    odd = np.flatnonzero((readings.changes < 0) | (readings.changes > (_OTHER_METER * large_gains)[readings.owner]))
    owner, before, changes = readings.owner[odd], readings.values[odd], readings.changes[odd]
    after, falls = before + changes, changes < 0
    usual_gaps = readings.quantile(readings.gaps, readings.continues, 0.5).clip(min=1)
    large = large_gains[owner] * np.maximum(readings.gaps[odd] / usual_gaps[owner], 1)
    to_zero = falls & (after >= 0) & (after < before / 2)
    habit = np.maximum(readings.total(readings.gaps) / DAY / _DAYS_BETWEEN_RESETS, 2)
    restarts = (np.bincount(owner, to_zero, readings.count) >= habit)[owner]

    rolled = limit_above(before) + changes
    rolls_over = (
        to_zero & (rolled <= PLAUSIBLE * large) & (before > 100 * large) & ~(restarts & (before < _SMALLEST_DIAL))
    )
    starts_small = to_zero & ((after <= PLAUSIBLE * large) | (large == 0))
    is_reset = falls & ~rolls_over & (after >= 0) & (restarts | starts_small)
    runs_back = falls & ~to_zero & ~is_reset & (-changes <= 10 * PLAUSIBLE * large)
    is_break = np.where(falls, ~(rolls_over | is_reset | runs_back), (changes > _OTHER_METER * large) & (large > 0))
    # What it gained before a reset to exactly zero is lost.
    is_lost = is_break | (is_reset & (after == 0) & ~is_irregular[owner])
    energy = np.where(readings.continues, readings.changes, np.nan)
    energy[odd] = np.select([is_lost, rolls_over, is_reset], [np.nan, rolled, after], changes)
    found = {"reset": is_reset, "rollover": rolls_over, "unexplained jump": is_break, "stray reading": glitches}
    return Gains(readings, energy.round(9), {kind: int(mask.sum()) for kind, mask in found.items() if mask.any()})


def first_gains(readings: Readings) -> np.ndarray:
    """The positions of first readings that come just after a daily counter's reset, and so are a gain themselves."""
    falls = np.flatnonzero(readings.changes < 0)
    resets = falls[readings.values[falls + 1] > 0]
    firsts = readings.firsts
    later = resets[np.searchsorted(resets, firsts).clip(max=len(resets) - 1)] + 1 if len(resets) else firsts
    follows = (readings.owner[later] == readings.owner[firsts]) & (
        readings.seconds[later] - readings.seconds[firsts] == DAY
    )
    return firsts[follows & (readings.values[firsts] > 0) & (readings.values[firsts] < readings.values[later - 1] / 2)]


def _glitches(readings: Readings) -> np.ndarray:
    """[reading]: those between a jump and its way back, as when a sensor reads zero for a while."""
    changes, values, mask = readings.changes, readings.values, np.zeros(len(readings), dtype=bool)
    usual = readings.quantile(changes, changes > 0, 0.5)[readings.owner]
    jumps = np.flatnonzero((np.abs(changes) > _GLITCH_FALL * usual) & (usual > 0))
    away, back = jumps[:-1], jumps[1:]
    gained = values[back + 1] - values[away]
    is_spike = (back == away + 1) & (changes[away] > _GLITCH_SPIKE * usual[away])
    is_undone = (
        (readings.owner[away] == readings.owner[back]) & (gained >= 0) & (gained <= _UNDONE * np.abs(changes[away]))
    )
    is_undone &= ((changes[away] < 0) & (np.abs(values[back] - values[away + 1]) <= usual[away])) | is_spike
    undone_at = -1
    for first, last in zip(away[is_undone].tolist(), back[is_undone].tolist(), strict=True):
        if first > undone_at:
            mask[first + 1 : last + 1], undone_at = True, last
    return mask


def _third_largest(readings: Readings) -> np.ndarray:
    """[series]: of its gains; or the smallest, if it has fewer."""
    left, firsts = readings.changes.copy(), readings.firsts
    found, sizes = np.zeros(readings.count), np.diff(firsts, append=len(left))
    for _ in range(3):
        largest = np.maximum.reduceat(left, firsts)
        found[readings.owner[firsts][largest > 0]] = largest[largest > 0]
        left[left == np.repeat(largest, sizes)] = 0
    return found
