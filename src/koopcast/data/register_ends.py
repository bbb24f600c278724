"""Where a register stood at the ends of a table, so that the interval between two tables is not lost.

A register is a meter's running total of energy. `judge_restarts` is the rule for its rollovers and resets, which the
reader uses within a file too.
"""

from typing import NamedTuple

import numpy as np

# For each series, two rows: times in seconds, and the register's readings at those times. The four columns are the
# table's first reading, its first edge of an interval, its last edge of an interval, and its last reading.
RegisterEnds = dict[str, list[list[float]]]

PLAUSIBLE_GAIN_RATIO = 3  # a gain is plausible up to this many times a large gain
_LEAST_GAINS_TO_ROLL_OVER = 100  # a register rolls over only from a reading of more than this many large gains
_BINARY_LIMITS = (2.0**16, 2.0**24, 2.0**32)  # where counters of 16, 24 and 32 bits roll over


class Restarts(NamedTuple):
    """A verdict on each change of a register's reading."""

    rolls_over: np.ndarray  # the register passed its limit, and went on from zero
    is_reset: np.ndarray  # the register was set back to zero, and has gained a plausible amount since
    gain: np.ndarray  # the energy across a rollover; for any other change, the energy since zero


def gains_between(
    earlier: RegisterEnds, later: RegisterEnds, step: int, largest: dict[str, float]
) -> dict[str, list[tuple[int, float]]]:
    """For each series, the start and the energy of each interval that neither table covers completely.

    Times and `step` are in seconds. A gain far above the series' `largest` load comes from a stray reading or another
    meter, and is left out.
    """
    found = {}
    for name in earlier.keys() & later.keys():
        times, readings = np.hstack([np.array(earlier[name])[:, 2:], np.array(later[name])[:, :2]])
        if not 0 < times[2] - times[1] <= step:
            continue
        if is_reversed := largest[name] < 0:  # every gain so far is negative, so the register runs backwards
            readings = -readings
        gains, most = np.diff(readings), np.inf if is_reversed else _most_plausible(largest[name])
        before, after = readings[1], readings[2]  # the earlier table's last reading, and the later table's first
        if 0 <= after < before / 2:
            rolls_over, is_reset, gain = judge_restarts(before, after, gains[1], largest[name])
            # After a reset to exactly zero, the energy used since the previous reading is not known.
            gains[1] = gain if rolls_over or (is_reset and after > 0) else np.nan
        if ((gains >= 0) & (gains <= most)).all():
            edges = np.arange(times[0], times[3] + 1, step)
            energy = np.diff(np.interp(edges, times, np.append(0, gains.cumsum()))).round(9)
            energy = -energy if is_reversed else energy
            found[name] = list(zip(edges[:-1].astype(int).tolist(), energy.tolist(), strict=True))
    return found


def latest(earlier: RegisterEnds, later: RegisterEnds) -> RegisterEnds:
    """For each series, the ends of the table that ends last. A `later` table of corrections may end sooner."""
    return earlier | {name: ends for name, ends in later.items() if ends[0][-1] >= earlier.get(name, ends)[0][-1]}


def judge_restarts(
    before: np.ndarray,
    after: np.ndarray,
    change: np.ndarray,
    large_gain: np.ndarray | float,
    may_roll_over: np.ndarray | bool = True,
) -> Restarts:
    """Tells whether a register that went from `before` to `after` rolled over, was reset, or did neither.

    `large_gain` is the yardstick. Within a file it comes from the file's gains, and between two tables from the load
    that is held. `change` is `after - before`, passed in so that the caller's rounding is kept.
    """
    most = _most_plausible(large_gain)
    has_halved = after < before / 2
    gain_if_rolled = _limit_above(before) + change
    is_high_enough = before > _LEAST_GAINS_TO_ROLL_OVER * large_gain
    rolls_over = has_halved & may_roll_over & is_high_enough & (gain_if_rolled <= most)
    is_reset = has_halved & ~rolls_over & (after >= 0) & (after <= most)
    return Restarts(rolls_over, is_reset, np.where(rolls_over, gain_if_rolled, after))


def _most_plausible(large_gain: np.ndarray | float) -> np.ndarray:
    """The largest plausible gain. A register that has never gained gives no yardstick, so it has no limit."""
    return np.where(large_gain == 0, np.inf, PLAUSIBLE_GAIN_RATIO * large_gain)


def _limit_above(values: np.ndarray) -> np.ndarray:
    """The next limit above each value at which a register can roll over: a power of ten, or a binary limit."""
    limits = 10.0 ** np.floor(np.log10(values.clip(min=1)) + 1)
    for limit in _BINARY_LIMITS:
        limits = np.where(values < limit, np.minimum(limits, limit), limits)
    return limits
