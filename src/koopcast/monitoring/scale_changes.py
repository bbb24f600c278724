"""Finds new readings that are in another unit than a series' earlier ones, such as watts after kilowatts."""

from typing import NamedTuple

import numpy as np

from koopcast.data.arrays import runs

_FACTORS = (1e3, 1e-3, 1e6, 1e-6)
_LIKE_FACTOR = 4  # readings within this factor of each other are of one size
_LEAST_SHARE = 0.005  # a size is familiar if this share of the earlier readings have it; fewer may be glitches
_FAR_ABOVE = 100  # times the largest earlier reading: too large, whether or not a unit explains it
_FEWEST_LARGE = 3  # readings; cleaning deals with a shorter spike
_FEWEST_SMALL_HOURS = 6  # a load that passes through zero, as under rooftop solar, is small for less than this
_WELL_ABOVE_ZERO = 0.1  # as a share of its median: a load whose low readings are above this never passes through zero
_OFTEN_OFF = 0.2  # a load that reads zero for this share of the time still does so in another unit
_STANDBY = 0.1  # in any unit, a meter that stays below this may only be showing its standby draw
_NEGLIGIBLE = 1e-5  # even in megawatts this is only ten watts, so smaller readings are no load, however smooth
_LEAST_PERSISTENCE = 0.5  # the correlation of each reading with the next: standby noise has less, and real load more
_FEWEST_LEVELS = 10  # a meter with fewer distinct readings has shown only the last digit of its display


class ScaleChange(NamedTuple):
    is_changed: np.ndarray  # for each new reading
    factor: float  # roughly how many times the earlier readings they are


def may_have_changed(earlier: np.ndarray, new: np.ndarray) -> np.ndarray:
    """[series]: a quick test on [series, time] arrays, which spares most series the full one."""
    largest, sizes = np.fmax.reduce(np.abs(earlier), axis=1, keepdims=True), np.abs(new)
    usual = np.nansum(np.abs(earlier), axis=1, keepdims=True) / (~np.isnan(earlier)).sum(axis=1, keepdims=True).clip(1)
    is_small = (sizes > 0) & (sizes < _LIKE_FACTOR * largest / _FACTORS[0])
    return ((sizes > _LIKE_FACTOR * usual) | is_small).any(axis=1)


def scale_change(earlier: np.ndarray, new: np.ndarray, day: int, largest_in_fit: float = 0) -> ScaleChange | None:
    """For one series, with NaN at gaps. `day` is the number of steps in a day.

    A reading is evidence of a change if its size is unfamiliar, and would be familiar in another unit. A spell of such
    readings reaches as far as the nearest readings that are familiar only as they stand.
    """
    earlier, rows = earlier[~np.isnan(earlier)], np.flatnonzero(~np.isnan(new))
    if len(earlier) < day or not len(rows) or _is_idle(earlier):
        return None
    known, sizes = np.sort(np.abs(earlier[earlier != 0])), np.abs(new[rows])
    as_it_stands, is_changed, factors = _is_familiar(sizes, known), np.zeros(len(new), dtype=bool), []
    top = max(np.quantile(known, 1 - _LEAST_SHARE), largest_in_fit)
    for factor in _FACTORS:
        converted = _is_familiar(sizes / factor, known)
        if factor > 1:
            evidence = converted & (sizes > _LIKE_FACTOR * top) | (sizes > _FAR_ABOVE * top)
        else:
            evidence = converted & ~as_it_stands
        for _, start, stop in zip(*runs((converted | ~as_it_stands)[None]), strict=True):
            spell, count = slice(start, stop), int(evidence[start:stop].sum())
            is_all = stop - start == len(rows)
            if count and _is_convincing(factor, count, is_all, sizes[spell], earlier, day):
                is_changed[rows[spell][sizes[spell] > 0]] = True
                factors.append((int((evidence & converted)[spell].sum()), factor))
    return ScaleChange(is_changed, max(factors, key=lambda one: one[0])[1]) if factors else None


def _is_familiar(sizes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`known` is sorted. Zero is the same in every unit, so it is familiar in none."""
    alike = np.searchsorted(known, sizes * _LIKE_FACTOR) - np.searchsorted(known, sizes / _LIKE_FACTOR)
    return alike > _LEAST_SHARE * len(known)


def _is_convincing(
    factor: float, evidence: int, is_all: bool, sizes: np.ndarray, earlier: np.ndarray, day: int
) -> bool:
    """`is_all` says that the spell of `sizes` holds all the new readings."""
    if factor > 1:
        return is_all or evidence >= _FEWEST_LARGE
    # Small readings are also what a stopped plant gives. Those are constant, or take the place of its zeros.
    is_constant = len(sizes) > 1 and sizes.min() == sizes.max()
    if (
        is_constant
        or ((earlier == 0).mean() > _OFTEN_OFF and sizes.min() > 0)
        or 2 * evidence < np.count_nonzero(sizes)
    ):
        return False
    low, usual = np.quantile(earlier, [_LEAST_SHARE, 0.5])
    return evidence >= _FEWEST_SMALL_HOURS * day / 24 or (is_all and low > _WELL_ABOVE_ZERO * usual > 0)


def _is_idle(readings: np.ndarray) -> bool:
    """Whether the meter has shown no real load, so that any size may follow when it wakes."""
    top = np.quantile(np.abs(readings), 1 - _LEAST_SHARE)
    if not _NEGLIGIBLE <= top < _STANDBY:
        return bool(top < _NEGLIGIBLE)
    return (
        len(np.unique(readings)) < _FEWEST_LEVELS or np.corrcoef(readings[1:], readings[:-1])[0, 1] < _LEAST_PERSISTENCE
    )
