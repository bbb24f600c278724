"""Finds the series of a panel that are sums of others. Operators' files often hold sums beside their parts."""

import re
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.data.load_data import LoadData
from koopcast.operators.filters import repeat_through_gaps
from koopcast.scoring.metrics import series_means

# A measured sum differs from its parts by losses, or by a little that is not metered.
_LEAST_FACTOR, _MOST_FACTOR = 0.9, 1.12
# A misfit is the mean absolute difference between a series and the scaled sum of its parts, as a share of the series.
# It is taken of the values, and of their changes since the week before, which a shared calendar does not explain.
# Among thousands of sums of unrelated real loads, the values' misfit never came below 0.02.
_CLOSE_VALUES, _NEAR_VALUES = 0.015, 0.03
_CLOSE_CHANGES, _RELATED_CHANGES = 0.3, 0.8
# Any two halves of a large panel are much alike. So a whole layer of subtotals needs a misfit below this.
_EXACT_CHANGES = 0.003
_ROUNDING = 0.001  # values this close are a sum, even if nothing but rounding changes from week to week
_FIT_MARGIN = 1.3  # a plain sum may leave this many times the variance that a regression leaves, to allow for noise
_FEWEST_DAYS = 10  # a week to take changes over, and some days to compare
_ROWS_A_SERIES = 3  # with fewer, a regression on the other series would fit anything
_SAYS_SUM = re.compile(r"(?<![a-z])((sub)?total[e]?|totaal|sum|system|summe|gesamt)(?![a-z])", re.IGNORECASE)


class _Verdict(IntEnum):
    UNRELATED = 0
    UNCLEAR = 1
    SUM = 2


class _Comparison(NamedTuple):
    """Both arrays are [series, row], with the largest series first, on the rows where all can be compared."""

    values: np.ndarray
    changes: np.ndarray  # since the week before

    def verdict_on(self, whole: np.ndarray, parts: np.ndarray, times: int = 1) -> _Verdict:
        """Whether the series `whole` together equal the sum of `parts`. The parts may count each load `times` over."""
        values, changes = ((one[whole].sum(axis=0), one[parts].sum(axis=0) / times) for one in self)
        factor = _factor(*values)
        value_misfit, change_misfit = _misfit(*values, factor), _misfit(*changes, factor)
        if not _LEAST_FACTOR < factor < _MOST_FACTOR or value_misfit > _NEAR_VALUES:
            return _Verdict.UNRELATED
        if value_misfit > _CLOSE_VALUES:
            # A match with all the other series is far less likely by chance than one with some of them.
            limit = _RELATED_CHANGES if len(whole) + len(parts) == len(self.values) else _CLOSE_CHANGES
            return _Verdict.UNCLEAR if change_misfit < limit else _Verdict.UNRELATED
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


def find_sums(load: LoadData) -> tuple[np.ndarray, np.ndarray]:
    """Whether each series is a sum of others, and whether that is unclear."""
    first, stop = load.first_known, load.values.shape[1]
    verdicts = _verdicts(load)
    # A part may lately have gone silent or wrong, while the sum still holds its load.
    if (stop - first) // 2 >= _FEWEST_DAYS * load.day:
        verdicts = np.maximum(verdicts, _verdicts(load.rows(first, (first + stop) // 2)))
    # A total may also hold load that has no column, and then only its name tells.
    says_sum, sizes = np.array([bool(_SAYS_SUM.search(name)) for name in load.series]), _mean_sizes(load)
    named = says_sum & (sizes >= sizes[~says_sum].max(initial=0)) & (not says_sum.all())
    return verdicts == _Verdict.SUM, (verdicts == _Verdict.UNCLEAR) | (named & (verdicts != _Verdict.SUM))


def _verdicts(load: LoadData) -> np.ndarray:
    sizes = _mean_sizes(load)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    verdicts = np.full(len(sizes), _Verdict.UNRELATED)
    if len(order) >= 3:
        readings, found = _comparable(load.take(order)), np.full(len(order), _Verdict.UNRELATED)
        for whole, verdict in _top_layers(readings):
            found[whole] = verdict
        for at, verdict in _subtotals(readings):
            found[at] = max(found[at], verdict)
        verdicts[order] = found
    return verdicts


def _mean_sizes(load: LoadData) -> np.ndarray:
    return np.nan_to_num(series_means(np.abs(load.values)))


def _comparable(load: LoadData) -> _Comparison:
    """The rows where every series is known. If there are too few, the rows with the fewest gaps are filled in."""
    filled, week = repeat_through_gaps(torch.tensor(load.values), load.day).numpy(), 7 * load.day
    gaps = np.isnan(load.values).sum(axis=0)
    gaps = 2 * gaps[week:] + gaps[:-week]  # a gap in the row itself spoils both its value and its change
    wanted = min(max(2 * load.day, _ROWS_A_SERIES * len(filled)), int((gaps < len(filled)).sum()))
    rows = week + np.flatnonzero(gaps <= np.sort(gaps)[max(wanted - 1, 0)])
    return _Comparison(filled[:, rows], filled[:, rows] - filled[:, rows - week])


def _top_layers(readings: _Comparison) -> Iterator[tuple[np.ndarray, _Verdict]]:
    """The largest series, if together they equal the sum of all the others. This works for any size of panel.

    Under a grand total there may be one or two layers of subtotals, and each layer counts the load once more.
    """
    # Where some parts are negative, their sum need not be the largest series.
    values, order = readings.values, np.arange(len(readings.values))
    likeliest = np.abs(2 * values - values.sum(axis=0)).sum(axis=1).argmin()
    if likeliest and (verdict := readings.verdict_on(order[[likeliest]], np.delete(order, likeliest))):
        yield order[[likeliest]], verdict
        order = np.delete(order, likeliest)
    while len(order) >= 3:
        running = np.cumsum(readings.values[order].mean(axis=1))
        for times in (1, 2, 3):
            count = 1 + int(np.abs(times * running - (running[-1] - running)).argmin())
            whole, parts = order[:count], order[count:]
            changes = readings.changes[whole].sum(axis=0), readings.changes[parts].sum(axis=0)
            possible = count == times == 1 or _misfit(*changes, _factor(*changes)) < _EXACT_CHANGES
            if possible and len(parts) >= 2 * count * times and (verdict := readings.verdict_on(whole, parts, times)):
                yield whole, verdict
                order = parts
                break
        else:
            return


def _subtotals(readings: _Comparison) -> Iterator[tuple[int, _Verdict]]:
    """The series that are sums of only some others. A regression on the smaller series proposes the parts."""
    if readings.changes.shape[1] < _ROWS_A_SERIES * len(readings.values):
        return
    jumps = np.diff(readings.changes)  # neighbouring loads share slow changes through the weather, but not these
    sizes, rows = np.linalg.norm(jumps, axis=1), np.argsort(np.abs(readings.values).mean(axis=1), kind="stable")
    constants, rows = rows[sizes[rows] == 0], rows[sizes[rows] > 0]
    is_copy = pd.Index([readings.values[row].tobytes() for row in rows]).duplicated()
    copies, rows = rows[is_copy], rows[~is_copy]
    sizes, unit = sizes[rows], jumps[rows] / sizes[rows, None]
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
        if not len(parts) or 1 - (unit[at] @ summed) ** 2 / (summed @ summed) > _FIT_MARGIN * by_regression + _ROUNDING:
            continue
        whole = rows[at]
        if len(parts) < 2 or not readings.verdict_on(rows[[at]], parts):
            parts = np.concatenate([parts, constants])  # they have no jumps, so the regression cannot find them
        verdict = readings.verdict_on(rows[[at]], parts) if len(parts) > 1 else _Verdict.UNRELATED
        if verdict and not readings.matches_one_alone(whole, parts):
            is_part[at] = verdict != _Verdict.SUM
            yield whole, verdict
            # A region with one zone is an exact copy of that zone. A sum that counts this load only once proves that
            # the copy is a subtotal, and not a second load that happens to be equal.
            held = readings.values[[whole, *parts]]
            yield from ((copy, verdict) for copy in copies if (held == readings.values[copy]).all(axis=1).any())
