"""Row-wise helpers on [series, time] arrays with gaps."""

import numpy as np


def shifted(values: np.ndarray, steps: int) -> np.ndarray:
    """Each value from `steps` steps earlier, or later if `steps` is negative. NaN beyond the edges."""
    result = np.full_like(values, np.nan)
    if 0 < steps < values.shape[1]:
        result[:, steps:] = values[:, :-steps]
    elif 0 < -steps < values.shape[1]:
        result[:, :steps] = values[:, -steps:]
    return result


def quantiles(values: np.ndarray, *levels: float) -> list[np.ndarray]:
    """Each row's quantile at each level, as [series, 1], ignoring gaps. NaN for an empty row."""
    ordered = np.sort(values, axis=1)
    last = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0)
    return [np.take_along_axis(ordered, np.round(level * last).astype(int), axis=1) for level in levels]


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, start and stop of every run of true values."""
    rows, edges = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    return rows[::2], edges[::2], edges[1::2]


def covered(shape: tuple[int, ...], rows: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """A mask that is true over the given runs."""
    mask = np.zeros(shape, dtype=bool)
    for row, start, stop in zip(rows.tolist(), starts.tolist(), stops.tolist(), strict=True):
        mask[row, start:stop] = True
    return mask


def mean_of(arrays: list[np.ndarray]) -> np.ndarray:
    """The arrays' element-wise mean, ignoring NaN. NaN where no array has a value."""
    counts = np.sum([~np.isnan(array) for array in arrays], axis=0)
    return np.nansum(arrays, axis=0) / np.where(counts > 0, counts, np.nan)
