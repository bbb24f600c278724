"""The model's persistent modes, and the Fourier spectrum that they should match."""

import numpy as np
import torch

from koopcast.evaluation.analysis.common import AnalysisInput, Tables, long_table
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.harmonics import harmonics
from koopcast.operators.ridge import ridge

_MOST_DAYS = 2 * 365
_SPECTRUM_POINTS = 700


def mode_tables(given: AnalysisInput) -> Tables:
    """A mode's amplitude is that of the load's projection on it, in the load's unit."""
    panel, load = given.panel, given.load
    first = max(panel.steps - min(_MOST_DAYS * panel.day, given.chunk.predictor.mode_span), 0)
    values = torch.tensor(load.values[:, first:])
    values = values - values.nanmean(1, keepdim=True)
    periods, amplitudes = _spectrum(repeat_through_gaps(values, panel.day).numpy(), panel.day)
    tables = {"spectrum": long_table(load.series, amplitude=amplitudes, period_hours=periods)}

    frequencies = given.chunk.predictor.frequencies()
    if frequencies is None:
        # A model with no modes of its own is shown the week's harmonics.
        frequencies = (torch.arange(1, 84, dtype=torch.float64) / 7).expand(len(values), -1)
    frequencies = frequencies.detach()
    on_calendar = ((7 * frequencies - (7 * frequencies).round()).abs() < 0.06) & given.chunk.predictor.on_calendar
    elapsed = torch.arange(values.shape[1], dtype=torch.float64) / panel.day
    sizes = torch.zeros_like(frequencies)
    for at, signal in enumerate(values):
        days = torch.where(on_calendar[at], panel.calendar.days[panel.place[at], first:, None], elapsed[:, None])
        waves = (harmonics(days * frequencies[at], 1) * (frequencies[at] > 0)[:, None]).flatten(1)
        weights = ridge(waves, signal.nan_to_num().float()[:, None], 1e-3 * len(signal), ~signal.isnan())
        sizes[at] = weights.view(-1, 2).norm(dim=1)
    modes = long_table(load.series, period_hours=(24 / frequencies).numpy(), amplitude=sizes.numpy())
    modes = modes[np.isfinite(modes["period_hours"])].sort_values("amplitude", ascending=False)
    return tables | {"modes": modes.sort_values("series", kind="stable")}


def _spectrum(values: np.ndarray, day: int) -> tuple[np.ndarray, np.ndarray]:
    """Periods in hours and amplitudes: the strongest in each of some hundred logarithmic bands."""
    steps = values.shape[1]
    amplitudes = 2 * np.abs(np.fft.rfft(values, 4 * steps)) / steps
    edges = np.unique(np.geomspace(4, amplitudes.shape[1], _SPECTRUM_POINTS).astype(int))
    centres = (edges[:-1] + edges[1:] - 1) / 2
    return 4 * steps / centres * 24 / day, np.maximum.reduceat(amplitudes, edges[:-1], axis=1)
