"""Which of a panel's series make up its total. Operators' files often hold sums beside their parts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch

from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing
from koopcast.operators.filters import repeat_through_gaps

# A measured sum differs from its parts by losses, or by a little that is not metered.
_LEAST_FACTOR, _MOST_FACTOR = 0.9, 1.12
# Two misfits tell a sum from a chance match: of the values, and of the changes since the week before, which the
# calendar does not explain. Among thousands of sums of unrelated real loads, none came below 0.02 in the first.
_CLOSE_VALUES, _NEAR_VALUES = 0.015, 0.03
_CLOSE_CHANGES, _RELATED_CHANGES = 0.3, 0.8
_EXACT_CHANGES = 0.003  # any two halves of a large panel are much alike, so a whole layer must match this well
_ROUNDING = 0.001  # values this close are a sum, even if nothing but rounding changes from week to week
_ROWS_A_SERIES = 3  # with fewer, a regression on the other series would fit anything
_SAYS_SUM = re.compile(r"(?<![a-z])((sub)?total[e]?|totaal|sum|summe|gesamt)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class TotalContents:
    included: np.ndarray  # [series]; all false if there is no total
    sums: list[str]  # left out, since their parts are in
    unclear: list[str]  # each may be a sum or not, so there is no total
    skipped: list[str]  # left out, since they have no forecast

    @property
    def warnings(self) -> list[str]:
        return [self.description()] if self.unclear else []

    def description(self) -> str:
        if self.unclear:
            known = ",".join(self.sums + self.unclear)
            return (
                f"There is no total, since {listing(self.unclear)} may or may not hold other series' load. "
                f"Name the series that do, as in sums=[{known}], or set sums=[] if none does."
            )
        reasons = {"as a sum of others": self.sums, "for want of a forecast": self.skipped}
        left_out = (f" Left out {why}: {listing(names)}." for why, names in reasons.items() if names)
        return f"The total holds {self.included.sum():,} of the {len(self.included):,} series.{''.join(left_out)}"


def total_contents(past: LoadData, active: np.ndarray, declared: Sequence[str] | None) -> TotalContents:
    """`active` holds the positions of the series with a forecast, and `declared` the sums, if the user named them."""
    if declared is None:
        sums, unclear = (active[found] for found in _find_sums(past.take(active)))
    else:
        check_declared(declared, past.series)
        sums, unclear = past.positions(declared), active[:0]
    included = np.isin(np.arange(len(past.series)), np.setdiff1d(active, sums)) & (not len(unclear))
    skipped = np.setdiff1d(np.arange(len(past.series)), active)
    return TotalContents(included, *([past.series[at] for at in rows] for rows in (sums, unclear, skipped)))


def check_declared(sums: Sequence[str], series: Sequence[str]) -> None:
    if unknown := [name for name in sums if name not in series]:
        raise KoopcastError(f"sums names {listing(unknown)}, but the series are {listing(series)}.")


class _Verdict(IntEnum):
    UNRELATED = 0
    UNCLEAR = 1
    SUM = 2


class _Readings(NamedTuple):
    """Each is [series, row], on the rows where the series can be compared."""

    values: np.ndarray
    changes: np.ndarray  # since the week before

    def judge(self, whole: np.ndarray, parts: np.ndarray, times: int = 1) -> _Verdict:
        """Whether the series `whole` add up to the sum of `parts`, which may hold the same load several `times`."""
        values, changes = ((one[whole].sum(axis=0), one[parts].sum(axis=0) / times) for one in self)
        factor = _factor(*values)
        value_misfit, change_misfit = _misfit(*values, factor), _misfit(*changes, factor)
        if not _LEAST_FACTOR < factor < _MOST_FACTOR or value_misfit > _NEAR_VALUES:
            return _Verdict.UNRELATED
        if value_misfit > _CLOSE_VALUES:
            return _Verdict.UNCLEAR if change_misfit < _CLOSE_CHANGES else _Verdict.UNRELATED
        if change_misfit < _CLOSE_CHANGES or _misfit(*values, 1) < _ROUNDING:
            return _Verdict.SUM
        return _Verdict.UNCLEAR if change_misfit < _RELATED_CHANGES else _Verdict.UNRELATED

    def matches_one_alone(self, whole: int, parts: np.ndarray) -> bool:
        """Whether a single part, scaled, fits about as well as their sum. The match is then only one of shape."""
        value, each = self.values[whole], self.values[parts]
        together, *alone = (_misfit(value, other, _factor(value, other)) for other in (each.sum(axis=0), *each))
        return min(alone) < 2 * together + 1e-6


def _factor(whole: np.ndarray, summed: np.ndarray) -> float:
    return float(whole @ summed / (summed @ summed)) if summed.any() else 0.0


def _misfit(whole: np.ndarray, summed: np.ndarray, factor: float) -> float:
    return float(np.abs(whole - factor * summed).sum() / np.abs(whole).sum()) if whole.any() else np.inf


def _find_sums(load: LoadData) -> tuple[np.ndarray, np.ndarray]:
    """Whether each series is a sum of others, and whether that is unclear."""
    verdicts, sizes = np.full(len(load.series), _Verdict.UNRELATED), np.nanmean(np.abs(load.values), axis=1)
    if len(load.series) >= 3:
        readings = _comparable(load)
        for whole, verdict in _top_layers(readings, np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]):
            verdicts[whole] = verdict
        for at, verdict in _subtotals(readings, np.flatnonzero(verdicts == _Verdict.UNRELATED)):
            verdicts[at] = verdict
    # A total may also hold load that has no column, and then only its name tells.
    says_sum = np.array([bool(_SAYS_SUM.search(name)) for name in load.series], dtype=bool)
    named = says_sum & (sizes > sizes[~says_sum].max(initial=0)) & (not says_sum.all())
    return verdicts == _Verdict.SUM, (verdicts == _Verdict.UNCLEAR) | (named & (verdicts != _Verdict.SUM))


def _comparable(load: LoadData) -> _Readings:
    """The rows where every series is known. If a large panel has too few, those with the fewest gaps, filled."""
    filled, week = repeat_through_gaps(torch.tensor(load.values), load.day).numpy(), 7 * load.day
    gaps = np.isnan(load.values).sum(axis=0)
    gaps = 2 * gaps[week:] + gaps[:-week]  # a filled value misleads more than a filled change
    wanted = min(max(2 * load.day, _ROWS_A_SERIES * len(filled)), int((gaps < len(filled)).sum()))
    rows = week + np.flatnonzero(gaps <= np.sort(gaps)[max(wanted - 1, 0)])
    return _Readings(filled[:, rows], filled[:, rows] - filled[:, rows - week])


def _top_layers(readings: _Readings, order: np.ndarray) -> Iterator[tuple[np.ndarray, _Verdict]]:
    """The largest series, where together they match all the others. This works on a panel of any size.

    Under a grand total there may be a layer or two of subtotals, each of which counts the load once more.
    """
    # Where some parts are negative, their sum need not be the largest series.
    values = readings.values[order]
    likeliest = np.abs(2 * values - values.sum(axis=0)).sum(axis=1).argmin() if len(order) >= 3 else 0
    if likeliest and (verdict := readings.judge(order[[likeliest]], np.delete(order, likeliest))):
        yield order[[likeliest]], verdict
        order = np.delete(order, likeliest)
    while len(order) >= 3:
        running = np.cumsum(readings.values[order].mean(axis=1))
        for times in (1, 2, 3):
            count = 1 + int(np.abs(times * running - (running[-1] - running)).argmin())
            whole, parts = order[:count], order[count:]
            changes = readings.changes[whole].sum(axis=0), readings.changes[parts].sum(axis=0)
            possible = count == times == 1 or _misfit(*changes, _factor(*changes)) < _EXACT_CHANGES
            if possible and len(parts) >= 2 * count * times and (verdict := readings.judge(whole, parts, times)):
                yield whole, verdict
                order = parts
                break
        else:
            return


def _subtotals(readings: _Readings, rows: np.ndarray) -> Iterator[tuple[int, _Verdict]]:
    """Series that sum some of the others. A regression on the smaller series proposes the parts."""
    if len(rows) < 3 or readings.changes.shape[1] < _ROWS_A_SERIES * len(rows):
        return
    jumps = np.diff(readings.changes[rows])  # neighbours share their weather, but little from step to step
    sizes = np.linalg.norm(jumps, axis=1)
    order = np.argsort(np.abs(readings.values[rows]).mean(axis=1), kind="stable")
    order = order[sizes[order] > 0]
    rows, sizes, unit = rows[order], sizes[order], jumps[order] / sizes[order, None]
    gram = unit @ unit.T + 1e-10 * np.eye(len(rows))
    # Cholesky's diagonal, squared, is the share of each series' variance that those before it leave unexplained.
    unexplained, is_part = np.linalg.cholesky(gram).diagonal(), np.ones(len(rows), dtype=bool)
    for at in np.flatnonzero(unexplained < _RELATED_CHANGES):
        others = np.flatnonzero(is_part[:at])
        weights = np.linalg.solve(gram[np.ix_(others, others)], gram[others, at]) * sizes[at] / sizes[others]
        chosen = others[weights > 0.5]
        # Of a true sum, the plain sum of the parts explains as much as the regression does.
        parts, summed = rows[chosen], sizes[chosen] @ unit[chosen]
        by_regression = unexplained[at] ** 2 / (1 - at / unit.shape[1])
        if len(parts) < 2 or 1 - (unit[at] @ summed) ** 2 / (summed @ summed) > 1.3 * by_regression + 1e-3:
            continue
        verdict = readings.judge(rows[[at]], parts)
        if verdict and not readings.matches_one_alone(rows[at], parts):
            is_part[at] = verdict != _Verdict.SUM
            yield rows[at], verdict
