"""Empirical mode decomposition's inner loop, compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

_MOST_SIFTS = 10  # a fixed, low count makes EMD a dyadic filter (Wu and Huang, 2009)
_SETTLED = 0.02  # the envelopes' mean counts as zero below this share of the mode's energy
_MIRRORED = 2  # extrema reflected past each end


def _compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit`, with its cache where numba finds a folder that it may write to."""

    def compile_(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return compile_


@_compiled(nogil=True)
def first_modes(signals: np.ndarray) -> np.ndarray:
    """The fastest intrinsic mode of each row of [signal, time]; zero for a row that no longer oscillates."""
    modes, steps = signals.copy(), signals.shape[1]
    places = np.empty((2, steps + 1), dtype=np.int64)
    work, mean = np.empty((4, steps + 2 * _MIRRORED + 2)), np.empty(steps)
    for mode in modes:
        for sift in range(_MOST_SIFTS):
            peaks, troughs = _find_extrema(mode, places)
            if peaks + troughs < 3:
                if sift == 0:
                    mode[:] = 0.0
                break
            mean[:] = 0.0
            _add_half_envelope(mode, places[0, :peaks], 1.0, mean, work)
            _add_half_envelope(mode, places[1, :troughs], -1.0, mean, work)
            if _subtract(mode, mean) < _SETTLED:
                break
    return modes


@_compiled(fastmath=True)
def _subtract(mode: np.ndarray, mean: np.ndarray) -> float:
    """Returns the share of the energy that was taken out."""
    removed = energy = 0.0
    for at in range(len(mode)):
        removed += mean[at] * mean[at]
        energy += mode[at] * mode[at]
        mode[at] -= mean[at]
    return removed / (energy + 1e-300)


@_compiled()
def _find_extrema(signal: np.ndarray, places: np.ndarray) -> tuple[int, int]:
    peaks = troughs = 0
    for at in range(1, len(signal) - 1):
        # Written always and counted sometimes: a branch on noise would mostly be mispredicted.
        places[0, peaks] = places[1, troughs] = at
        peaks += (signal[at] > signal[at - 1]) & (signal[at] >= signal[at + 1])
        troughs += (signal[at] < signal[at - 1]) & (signal[at] <= signal[at + 1])
    return peaks, troughs


@_compiled(fastmath=True, error_model="numpy")
def _add_half_envelope(
    signal: np.ndarray, extrema: np.ndarray, side: float, mean: np.ndarray, work: np.ndarray
) -> None:
    """Adds half the natural cubic spline through the extrema, which are mirrored at both ends."""
    x, y, curvature, factor = work[0], work[1], work[2], work[3]
    last, count, mirrored = len(signal) - 1, 0, min(_MIRRORED, len(extrema))
    for at in range(mirrored - 1, -1, -1):
        x[count], y[count], count = -extrema[at], signal[extrema[at]], count + 1
    if not len(extrema) or side * (signal[0] - signal[extrema[0]]) > 0:  # the end sticks out of the envelope
        x[count], y[count], count = 0, signal[0], count + 1
    for place in extrema:
        x[count], y[count], count = place, signal[place], count + 1
    if not len(extrema) or side * (signal[last] - signal[extrema[-1]]) > 0:
        x[count], y[count], count = last, signal[last], count + 1
    for at in range(mirrored):
        x[count], y[count], count = 2 * last - extrema[-1 - at], signal[extrema[-1 - at]], count + 1

    # Thomas's algorithm for the second derivatives.
    curvature[0] = factor[0] = curvature[count - 1] = 0.0
    slope = (y[1] - y[0]) / (x[1] - x[0])
    for at in range(1, count - 1):
        left, right = x[at] - x[at - 1], x[at + 1] - x[at]
        next_slope, pivot = (y[at + 1] - y[at]) / right, 1 / (2 * (left + right) - left * factor[at - 1])
        factor[at] = right * pivot
        curvature[at] = (6 * (next_slope - slope) - left * curvature[at - 1]) * pivot
        slope = next_slope
    for at in range(count - 2, 0, -1):
        curvature[at] -= factor[at] * curvature[at + 1]

    for at in range(count - 1):
        width = x[at + 1] - x[at]
        linear = (y[at + 1] - y[at]) / width - width * (2 * curvature[at] + curvature[at + 1]) / 6
        square, cube = curvature[at] / 2, (curvature[at + 1] - curvature[at]) / (6 * width)
        stop = last + 1 if at == count - 2 else min(int(x[at + 1]), last + 1)
        for step in range(max(int(x[at]), 0), stop):
            offset = step - x[at]
            mean[step] += 0.5 * (y[at] + offset * (linear + offset * (square + offset * cube)))
