"""The maximal information coefficient (Reshef et al., 2011)."""

import numpy as np
from numba import njit


def mic(x: np.ndarray, y: np.ndarray, exponent: float = 0.6, clumps: int = 5) -> float:
    """The largest normalised mutual information over grids of up to n^exponent cells: 0 to 1.

    One axis is cut into equal shares. The other's cuts are the best among `clumps` candidates per column.
    """
    cells, best = max(int(len(x) ** exponent), 4), 0.0
    for along, across in ((x, y), (y, x)):
        order = np.argsort(along, kind="stable")
        for rows in range(2, cells // 2 + 1):
            row = _equal_shares(across, rows)[order]
            counts = _cumulative_counts(along[order], row, clumps * (cells // rows))
            information = _best_information(counts, cells // rows)
            best = max(best, float((information / np.log(np.minimum(np.arange(2, cells // rows + 1), rows))).max()))
    return min(best, 1.0)


def _equal_shares(values: np.ndarray, count: int) -> np.ndarray:
    """Each value's bin. Equal values share one."""
    _, position, sizes = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(sizes) - sizes / 2) * count / len(values)).astype(np.int64)[position]


def _cumulative_counts(ordered: np.ndarray, row: np.ndarray, most: int) -> np.ndarray:
    """[cut, row]: the points before each candidate cut. A best cut never splits a run within one row."""
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    low, high = np.minimum.reduceat(row, starts), np.maximum.reduceat(row, starts)
    kind = np.where(low == high, low, -1 - np.arange(len(starts)))
    clump = np.repeat(np.cumsum(np.diff(kind, prepend=kind[0]) != 0), np.diff(starts, append=len(row)))
    if clump[-1] >= most:
        clump = _equal_shares(clump, most)
    counts = np.zeros((clump[-1] + 2, row.max() + 1), dtype=np.int64)
    np.add.at(counts, (clump + 1, row), 1)
    return counts.cumsum(axis=0)


@njit(cache=True)
def _best_information(counts: np.ndarray, columns: int) -> np.ndarray:
    """The most mutual information with 2 ... `columns` columns, by dynamic programming over the cuts."""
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
    least, information = cost[:, 0].copy(), np.empty(columns - 1)
    for extra in range(columns - 1):
        for stop in range(cuts - 1, 0, -1):
            for start in range(stop):
                least[stop] = min(least[stop], least[start] + cost[stop, start])
        information[extra] = (cost[-1, 0] - least[-1]) / total
    return information
