"""The maximal information coefficient (Reshef et al., 2011)."""

import numpy as np

from koopcast.decompose.compiling import compiled


def mic(x: np.ndarray, y: np.ndarray, exponent: float = 0.6, clumps: int = 5) -> float:
    """The largest normalised mutual information over grids of up to n^exponent cells: 0 to 1.

    One axis is cut into rows that hold equal numbers of points. The other axis is cut into columns at the best of
    some candidate cuts, of which there are at most `clumps` for each column. Then the axes swap roles.
    """
    cells, best = max(int(len(x) ** exponent), 4), 0.0
    for along, across in ((x, y), (y, x)):
        order = np.argsort(along, kind="stable")
        for rows in range(2, cells // 2 + 1):
            point_rows = _quantile_bins(across, rows)[order]
            most_columns = cells // rows
            counts = _cumulative_counts(along[order], point_rows, clumps * most_columns)
            information = _best_information(counts, most_columns)
            largest_possible = np.log(np.minimum(np.arange(2, most_columns + 1), rows))
            best = max(best, float((information / largest_possible).max()))
    return min(best, 1.0)


def _quantile_bins(values: np.ndarray, count: int) -> np.ndarray:
    """The bin of each value, among `count` bins that are about equally full. Equal values share a bin."""
    _, position, sizes = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(sizes) - sizes / 2) * count / len(values)).astype(np.int64)[position]


def _cumulative_counts(ordered: np.ndarray, point_rows: np.ndarray, most_clumps: int) -> np.ndarray:
    """How many points of each row lie before each candidate cut: [cut, row].

    A clump is a run of consecutive points in the same row. The best cuts never split a clump, so the candidates lie
    between clumps.
    """
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    low, high = np.minimum.reduceat(point_rows, starts), np.maximum.reduceat(point_rows, starts)
    # Equal values cannot be separated. If they lie in different rows, a unique label makes them a separate clump.
    labels = np.where(low == high, low, -1 - np.arange(len(starts)))
    clump = np.repeat(np.cumsum(np.diff(labels, prepend=labels[0]) != 0), np.diff(starts, append=len(point_rows)))
    if clump[-1] >= most_clumps:
        clump = _quantile_bins(clump, most_clumps)
    counts = np.zeros((clump[-1] + 2, point_rows.max() + 1), dtype=np.int64)
    np.add.at(counts, (clump + 1, point_rows), 1)
    return counts.cumsum(axis=0)


@compiled()
def _best_information(counts: np.ndarray, columns: int) -> np.ndarray:
    """The largest mutual information for each number of columns from 2 to `columns`, by dynamic programming."""
    cuts, total = len(counts), counts[-1].sum()
    n_log_n = np.arange(total + 1) * np.log(np.maximum(np.arange(total + 1), 1))
    # A column's cost is its size times the entropy of its rows.
    cost = np.zeros((cuts, cuts))
    for stop in range(cuts):
        for start in range(stop):
            size = 0
            for row in range(counts.shape[1]):
                size += counts[stop, row] - counts[start, row]
                cost[stop, start] -= n_log_n[counts[stop, row] - counts[start, row]]
            cost[stop, start] += n_log_n[size]
    least_cost, information = cost[:, 0].copy(), np.empty(columns - 1)
    for extra in range(columns - 1):
        for stop in range(cuts - 1, 0, -1):
            for start in range(stop):
                least_cost[stop] = min(least_cost[stop], least_cost[start] + cost[stop, start])
        information[extra] = (cost[-1, 0] - least_cost[-1]) / total
    return information
