"""Sifting, the inner loop of empirical mode decomposition (EMD), compiled by numba.

One sift subtracts from a signal the mean of its upper and lower envelopes, which are splines through its extrema.
"""

import numpy as np

from koopcast.decompose.compiling import compiled

_MOST_SIFTS = 10  # a fixed, low count makes EMD a dyadic filter (Wu and Huang, 2009)
_SETTLED_ENERGY_SHARE = 0.02  # the envelopes' mean counts as zero below this share of the mode's energy
_MIRRORED_EXTREMA = 2  # this many extrema are reflected past each end of the signal


@compiled(nogil=True)
def first_modes(signals: np.ndarray) -> np.ndarray:
    """The fastest intrinsic mode of each row of [signal, time]; zero for a row that no longer oscillates."""
    modes, steps = signals.copy(), signals.shape[1]
    extrema = np.empty((2, steps + 1), dtype=np.int64)
    scratch, mean = np.empty((4, steps + 2 * _MIRRORED_EXTREMA + 2)), np.empty(steps)
    for mode in modes:
        for sift in range(_MOST_SIFTS):
            peaks, troughs = _find_extrema(mode, extrema)
            if peaks + troughs < 3:
                if sift == 0:
                    mode[:] = 0.0
                break
            mean[:] = 0.0
            _add_half_envelope(mode, extrema[0, :peaks], 1.0, mean, scratch)
            _add_half_envelope(mode, extrema[1, :troughs], -1.0, mean, scratch)
            if _subtract(mode, mean) < _SETTLED_ENERGY_SHARE:
                break
    return modes


@compiled(fastmath=True)
def _subtract(mode: np.ndarray, mean: np.ndarray) -> float:
    """Subtracts `mean` from `mode` in place. Returns the energy of `mean` as a share of the mode's energy before."""
    removed = energy = 0.0
    for step in range(len(mode)):
        removed += mean[step] * mean[step]
        energy += mode[step] * mode[step]
        mode[step] -= mean[step]
    return removed / (energy + 1e-300)


@compiled()
def _find_extrema(signal: np.ndarray, extrema: np.ndarray) -> tuple[int, int]:
    """Writes the peaks' positions to `extrema[0]` and the troughs' to `extrema[1]`, and returns the two counts."""
    peaks = troughs = 0
    for step in range(1, len(signal) - 1):
        # Every position is written, and then overwritten unless it is an extremum. An `if` would be slower, because
        # the CPU cannot predict a branch on a noisy signal.
        extrema[0, peaks] = extrema[1, troughs] = step
        peaks += (signal[step] > signal[step - 1]) & (signal[step] >= signal[step + 1])
        troughs += (signal[step] < signal[step - 1]) & (signal[step] <= signal[step + 1])
    return peaks, troughs


@compiled(fastmath=True, error_model="numpy")
def _add_half_envelope(
    signal: np.ndarray, extrema: np.ndarray, side: float, mean: np.ndarray, scratch: np.ndarray
) -> None:
    """Adds to `mean` half of the natural cubic spline through the extrema, which are mirrored at both ends.

    `side` is 1 for the upper envelope and -1 for the lower envelope.
    """
    x, y, curvature, factor = scratch[0], scratch[1], scratch[2], scratch[3]
    last = len(signal) - 1
    mirrored = min(_MIRRORED_EXTREMA, len(extrema))

    # Collect the spline's knots (x, y), from left to right.
    count = 0
    for knot in range(mirrored - 1, -1, -1):
        x[count], y[count], count = -extrema[knot], signal[extrema[knot]], count + 1
    if not len(extrema) or side * (signal[0] - signal[extrema[0]]) > 0:  # the end sticks out of the envelope
        x[count], y[count], count = 0, signal[0], count + 1
    for position in extrema:
        x[count], y[count], count = position, signal[position], count + 1
    if not len(extrema) or side * (signal[last] - signal[extrema[-1]]) > 0:
        x[count], y[count], count = last, signal[last], count + 1
    for knot in range(mirrored):
        x[count], y[count], count = 2 * last - extrema[-1 - knot], signal[extrema[-1 - knot]], count + 1

    # Thomas's algorithm for the second derivatives.
    curvature[0] = factor[0] = curvature[count - 1] = 0.0
    slope = (y[1] - y[0]) / (x[1] - x[0])
    for knot in range(1, count - 1):
        left, right = x[knot] - x[knot - 1], x[knot + 1] - x[knot]
        next_slope, pivot = (y[knot + 1] - y[knot]) / right, 1 / (2 * (left + right) - left * factor[knot - 1])
        factor[knot] = right * pivot
        curvature[knot] = (6 * (next_slope - slope) - left * curvature[knot - 1]) * pivot
        slope = next_slope
    for knot in range(count - 2, 0, -1):
        curvature[knot] -= factor[knot] * curvature[knot + 1]

    # Evaluate the cubic between each pair of knots.
    for knot in range(count - 1):
        width = x[knot + 1] - x[knot]
        linear = (y[knot + 1] - y[knot]) / width - width * (2 * curvature[knot] + curvature[knot + 1]) / 6
        square, cube = curvature[knot] / 2, (curvature[knot + 1] - curvature[knot]) / (6 * width)
        stop = last + 1 if knot == count - 2 else min(int(x[knot + 1]), last + 1)
        for step in range(max(int(x[knot]), 0), stop):
            offset = step - x[knot]
            mean[step] += 0.5 * (y[knot] + offset * (linear + offset * (square + offset * cube)))
