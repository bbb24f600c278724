"""The model's persistent modes, and the Fourier spectrum that they should match."""

import numpy as np
import torch

from koopcast.evaluation.analysis.common import AnalysisInput, Tables, long_table
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.harmonics import harmonics
from koopcast.operators.ridge import ridge

_MAX_DAYS = 2 * 365  # at most this many of the latest days are analysed
_SPECTRUM_BANDS = 700  # the spectrum is thinned to at most this many points
_ZERO_PADDING = 4  # the Fourier transform is this many times as long as the load
_HARMONIC_TOLERANCE = 0.06  # in cycles a week; a mode this near a harmonic of the week follows the local clock


def mode_tables(given: AnalysisInput) -> Tables:
    """The tables "spectrum" and "modes".

    A mode's amplitude, in the load's unit, comes from a regression of the load on the sine and cosine of every mode.
    """
    panel, load = given.panel, given.load
    first = max(panel.steps - min(_MAX_DAYS * panel.day, given.chunk.predictor.mode_span), 0)
    values = torch.tensor(load.values[:, first:])
    values = values - values.nanmean(1, keepdim=True)
    periods, amplitudes = _spectrum(repeat_through_gaps(values, panel.day).numpy(), panel.day)
    tables = {"spectrum": long_table(load.series, amplitude=amplitudes, period_hours=periods)}

    frequencies = given.chunk.predictor.frequencies()
    if frequencies is None:
        # For a model with no modes, use the harmonics of the week whose periods are above two hours.
        frequencies = (torch.arange(1, 84, dtype=torch.float64) / 7).expand(len(values), -1)
    frequencies = frequencies.detach()
    cycles_a_week = 7 * frequencies
    is_weekly_harmonic = (cycles_a_week - cycles_a_week.round()).abs() < _HARMONIC_TOLERANCE
    on_calendar = is_weekly_harmonic & given.chunk.predictor.on_calendar
    elapsed_days = torch.arange(values.shape[1], dtype=torch.float64) / panel.day
    mode_amplitudes = torch.zeros_like(frequencies)
    for row, signal in enumerate(values):
        days = torch.where(on_calendar[row], panel.calendar.days[panel.place[row], first:, None], elapsed_days[:, None])
        waves = (harmonics(days * frequencies[row], 1) * (frequencies[row] > 0)[:, None]).flatten(1)
        weights = ridge(waves, signal.nan_to_num().float()[:, None], 1e-3 * len(signal), ~signal.isnan())
        mode_amplitudes[row] = weights.view(-1, 2).norm(dim=1)
    modes = long_table(load.series, period_hours=(24 / frequencies).numpy(), amplitude=mode_amplitudes.numpy())
    modes = modes[np.isfinite(modes["period_hours"])].sort_values("amplitude", ascending=False)
    return tables | {"modes": modes.sort_values("series", kind="stable")}


def _spectrum(values: np.ndarray, day: int) -> tuple[np.ndarray, np.ndarray]:
    """Periods in hours, and amplitudes [series, period]: the largest in each band of a logarithmic scale."""
    steps = values.shape[1]
    amplitudes = 2 * np.abs(np.fft.rfft(values, _ZERO_PADDING * steps)) / steps
    edges = np.unique(np.geomspace(_ZERO_PADDING, amplitudes.shape[1], _SPECTRUM_BANDS).astype(int))
    centres = (edges[:-1] + edges[1:] - 1) / 2
    return _ZERO_PADDING * steps / centres * 24 / day, np.maximum.reduceat(amplitudes, edges[:-1], axis=1)
