"""Where a register stood at the ends of a table, so that the interval between two tables is not lost."""

import numpy as np

# By series: [time in seconds or reading, at the first reading, the first edge of an interval, the last edge, the last].
RegisterEnds = dict[str, list[list[float]]]

PLAUSIBLE = 3  # times a large gain
_BINARY_LIMITS = (2.0**16, 2.0**24, 2.0**32)


def gains_between(
    earlier: RegisterEnds, later: RegisterEnds, step: int, largest: dict[str, float]
) -> dict[str, list[tuple[int, float]]]:
    """By series, the start and the energy of each interval that neither table has whole.

    A gain far above the series' `largest` load is a stray reading or another meter, and is left out.
    """
    found = {}
    for name in earlier.keys() & later.keys():
        times, readings = np.hstack([np.array(earlier[name])[:, 2:], np.array(later[name])[:, :2]])
        if not 0 < times[2] - times[1] <= step:
            continue
        gains, most = np.diff(readings), PLAUSIBLE * largest[name] or np.inf
        if readings[2] < readings[1] / 2:
            rolled = limit_above(readings[1]) + gains[1]
            rolls_over = rolled <= most and readings[1] > 100 * largest[name]
            gains[1] = rolled if rolls_over else readings[2] or np.nan  # or else it was reset
        if ((gains >= 0) & (gains <= most)).all():
            edges = np.arange(times[0], times[3] + 1, step)
            energy = np.diff(np.interp(edges, times, np.append(0, gains.cumsum()))).round(9)
            found[name] = list(zip(edges[:-1].astype(int).tolist(), energy.tolist(), strict=True))
    return found


def latest(earlier: RegisterEnds, later: RegisterEnds) -> RegisterEnds:
    """A table of corrections may end sooner than the one before it."""
    return earlier | {name: own for name, own in later.items() if own[0][-1] >= earlier.get(name, own)[0][-1]}


def limit_above(values: np.ndarray) -> np.ndarray:
    """The nearest at which a register can roll over: a power of ten, or of two."""
    limits = 10.0 ** np.floor(np.log10(values.clip(min=1)) + 1)
    for limit in _BINARY_LIMITS:
        limits = np.where(values < limit, np.minimum(limits, limit), limits)
    return limits
