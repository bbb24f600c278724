"""The energy between a register's readings, allowing for glitches, resets and rollovers.

A register is a meter's running total of energy. Its gain is the rise from one reading to the next.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopcast.data.register_ends import PLAUSIBLE_GAIN_RATIO, judge_restarts
from koopcast.reading.quantities.readings import DAY, Readings

# A glitch is a jump that a second jump undoes.
_GLITCH_FALL = 10  # both jumps are more than this many times the median gain
_GLITCH_SPIKE = 100  # a jump up from near zero is over this many median gains, and lasts for one reading
_LONGEST_BLIP = 6  # readings
_MOST_GAIN_ACROSS_GLITCH = 0.25  # as a share of the first jump

_FEWEST_FALLS = 6  # fewer cannot show that a register runs backwards
_MOST_RISES = 0.02  # in such a register, for each fall
_LARGE_GAIN = 0.95  # the quantile of a series' gains that counts as large
_OTHER_METER = 300  # a rise of more than this many large gains is taken for a change of meter
_MOST_RUN_BACK = 10 * PLAUSIBLE_GAIN_RATIO  # a register may run backwards by this many large gains
_DAYS_BETWEEN_RESETS = 40  # a register that restarts at least this often does so routinely, as a daily counter does
_SMALLEST_DIAL = 999  # a register that restarts routinely is not taken to roll over below this reading


class Gains(NamedTuple):
    readings: Readings  # without the glitches
    energy: np.ndarray  # [reading]: the gain until the next reading; NaN where that is not known
    mended: dict[str, int]  # how many there were of each kind of break


def runs_backwards(readings: Readings) -> np.ndarray:
    """[series]: whether the readings fall and hardly ever rise, as a register's do if it is wired in reverse."""
    rises, falls = readings.total(readings.changes > 0), readings.total(readings.changes < 0)
    return (falls >= _FEWEST_FALLS) & (rises <= _MOST_RISES * falls)


def mirrored(readings: Readings, is_chosen: np.ndarray) -> Readings:
    """The readings with the other sign in the chosen series. `is_chosen` is [series]."""
    if not is_chosen.any():
        return readings
    return replace(readings, values=np.where(is_chosen[readings.series], -readings.values, readings.values))


def gains_of(readings: Readings, is_irregular: np.ndarray, mends_more: bool) -> Gains:
    """The gain after each reading. With `mends_more`, small blips are left out, and a register may run backwards."""
    is_reversed = runs_backwards(readings) & mends_more
    rising, energy, mended = _gains_of_rising(mirrored(readings, is_reversed), is_irregular, mends_more)
    return Gains(mirrored(rising, is_reversed), np.where(is_reversed[rising.series], -energy, energy), mended)


def _gains_of_rising(readings: Readings, is_irregular: np.ndarray, finds_blips: bool) -> Gains:
    """Allows for the breaks in registers that mostly rise.

    `is_irregular` is [series]. An irregular series logs every change, so it loses no energy before a reset to zero.
    """
    glitches = _glitches(readings, finds_blips)
    readings = readings[~glitches] if glitches.any() else readings
    rises = readings.changes > 0
    # The two largest gains may be breaks, and in a short series the quantile would be one of them.
    large_gains = np.minimum(readings.quantile(readings.changes, rises, _LARGE_GAIN), _third_largest(readings))
    # Only falls and huge rises need to be judged. The arrays below have one value for each of these.
    is_huge_rise = readings.changes > (_OTHER_METER * large_gains)[readings.series]
    suspects = np.flatnonzero((readings.changes < 0) | is_huge_rise)
    series, before, changes = readings.series[suspects], readings.values[suspects], readings.changes[suspects]
    after, falls = before + changes, changes < 0
    usual_gaps = readings.quantile(readings.gaps, readings.continues, 0.5).clip(min=1)
    large = large_gains[series] * np.maximum(readings.gaps[suspects] / usual_gaps[series], 1)
    towards_zero = falls & (after >= 0) & (after < before / 2)
    routine_count = np.maximum(readings.total(readings.gaps) / DAY / _DAYS_BETWEEN_RESETS, 2)
    resets_routinely = (np.bincount(series, towards_zero, readings.series_count) >= routine_count)[series]

    may_roll_over = towards_zero & (large > 0) & ~(resets_routinely & (before < _SMALLEST_DIAL))
    rolls_over, is_reset, restart_gains = judge_restarts(before, after, changes, large, may_roll_over)
    # In a register that resets routinely, every other fall is a reset too, whatever its size.
    is_reset |= resets_routinely & falls & ~rolls_over & (after >= 0)
    runs_back = falls & ~towards_zero & ~is_reset & (-changes <= _MOST_RUN_BACK * large)
    is_break = np.where(falls, ~(rolls_over | is_reset | runs_back), (changes > _OTHER_METER * large) & (large > 0))
    # After a reset to exactly zero, the energy used since the previous reading is not known.
    is_lost = is_break | (is_reset & (after == 0) & ~is_irregular[series])
    energy = np.where(readings.continues, readings.changes, np.nan)
    energy[suspects] = np.select([is_lost, rolls_over | is_reset], [np.nan, restart_gains], changes)
    found = {"reset": is_reset, "rollover": rolls_over, "unexplained jump": is_break, "stray reading": glitches}
    return Gains(readings, energy.round(9), {kind: int(mask.sum()) for kind, mask in found.items() if mask.any()})


def first_gains(readings: Readings) -> np.ndarray:
    """The positions of first readings that come just after a daily counter's reset, and so are a gain themselves."""
    falls = np.flatnonzero(readings.changes < 0)
    resets = falls[readings.values[falls + 1] > 0]
    firsts = readings.firsts
    # The reading just after each series' first reset. If it is exactly a day later, the series began at a reset too.
    later = resets[np.searchsorted(resets, firsts).clip(max=len(resets) - 1)] + 1 if len(resets) else firsts
    is_same_series = readings.series[later] == readings.series[firsts]
    is_a_day_later = readings.seconds[later] - readings.seconds[firsts] == DAY
    starts_small = (readings.values[firsts] > 0) & (readings.values[firsts] < readings.values[later - 1] / 2)
    return firsts[is_same_series & is_a_day_later & starts_small]


def _glitches(readings: Readings, finds_blips: bool) -> np.ndarray:
    """[reading]: whether the reading lies between a jump and the jump back, as when a sensor reads zero for a while."""
    changes, values, mask = readings.changes, readings.values, np.zeros(len(readings), dtype=bool)
    usual = readings.quantile(changes, changes > 0, 0.5)[readings.series]
    jumps = np.flatnonzero((np.abs(changes) > _GLITCH_FALL * usual) & (usual > 0))
    away, back = jumps[:-1], jumps[1:]
    gained = values[back + 1] - values[away]
    # A smaller jump counts too, unless the fall after it could be a counter's reset.
    is_blip = finds_blips & (changes[away] > 0) & (values[away] > changes[away])
    is_huge = (back == away + 1) & (changes[away] > _GLITCH_SPIKE * usual[away])
    is_spike = is_huge | (is_blip & (back - away <= _LONGEST_BLIP))
    is_flat_dip = (changes[away] < 0) & (np.abs(values[back] - values[away + 1]) <= usual[away])
    is_same_series = readings.series[away] == readings.series[back]
    comes_back = (gained >= 0) & (gained <= _MOST_GAIN_ACROSS_GLITCH * np.abs(changes[away]))
    is_undone = is_same_series & comes_back & (is_flat_dip | is_spike)
    undone_at = -1
    for first, last in zip(away[is_undone].tolist(), back[is_undone].tolist(), strict=True):
        if first > undone_at:
            mask[first + 1 : last + 1], undone_at = True, last
    return mask


def _third_largest(readings: Readings) -> np.ndarray:
    """[series]: the third largest distinct gain; or the smallest gain, if the series has fewer than three."""
    remaining, firsts = readings.changes.copy(), readings.firsts
    found, sizes = np.zeros(readings.series_count), np.diff(firsts, append=len(remaining))
    for _ in range(3):
        largest = np.maximum.reduceat(remaining, firsts)
        found[readings.series[firsts][largest > 0]] = largest[largest > 0]
        remaining[remaining == np.repeat(largest, sizes)] = 0
    return found
