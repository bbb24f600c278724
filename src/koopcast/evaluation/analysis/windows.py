"""optDMD on sliding windows of the load, as in Dylewsky et al.: eigenvalues, trajectories and forcing."""

import numpy as np
import pandas as pd
import torch

from koopcast.data.load_data import stamp_column
from koopcast.evaluation.analysis.common import AnalysisInput, Tables, long_table
from koopcast.operators.delay import DelayBasis
from koopcast.operators.dmd import Spectrum
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.optdmd import OptDMD

_DELAYS, _WINDOW, _RANK = 362, 672, 16  # the paper's, in hours
_MOST_WINDOWS = 400  # over all series


def window_tables(given: AnalysisInput) -> Tables:
    """On hourly means. This describes the past, so one basis serves the whole history."""
    load, hour = given.load, given.panel.day // 24
    hours = load.values.shape[1] // hour
    values = repeat_through_gaps(torch.tensor(load.values), given.panel.day)
    values = values[:, : hours * hour].unflatten(1, (hours, hour)).mean(-1)
    delays = min(_DELAYS, hours // 3)
    window = min(_WINDOW, (hours - delays) * 3 // 4)
    last = hours - delays + 1 - window
    count = min(max(_MOST_WINDOWS // len(values), 3), last // 84 + 2, 100)
    starts = np.unique(np.linspace(0, last, count).astype(int))

    eigenvalues, trajectories = [], np.zeros((len(values), 6, delays))
    forcing = np.full(values.shape, np.nan)
    for at, signal in enumerate(values - values.mean(1, keepdim=True)):
        basis = DelayBasis(delays, _RANK).fit(signal).requires_grad_(False)
        trajectories[at] = basis.trajectories.T[:6]
        coordinates, sizes = basis(signal), np.zeros((2, hours))
        varied = [start for start in starts if signal[start : start + window + delays - 2].std() > 0]
        if not varied:
            continue
        spectra = OptDMD(_RANK)(torch.stack([coordinates[start : start + window] for start in varied]))
        for start, *parts in zip(varied, *spectra, strict=True):
            spectrum, rows = Spectrum(*parts), slice(start + delays, start + delays + window - 1)
            periods = spectrum.periods[spectrum.eigenvalues.imag > 0].tolist()
            eigenvalues += [(load.series[at], load.label((rows.stop - 1) * hour), period) for period in periods]
            expected = basis.decode(coordinates[start : start + window - 1] @ spectrum.well_conditioned().matrix().T)
            sizes[0, rows] += (signal[rows] - expected).abs().numpy()
            sizes[1, rows] += 1
        forcing[at] = sizes[0] / np.where(sizes[1] > 0, sizes[1], np.nan)

    stamps = np.asarray(stamp_column(load.places, load.timestamps[: hours * hour : hour], as_text=True))
    return {
        "eigenvalues": pd.DataFrame(eigenvalues, columns=["series", "window_end", "period_hours"]),
        "trajectories": long_table(
            load.series, trajectory=np.arange(1, 7)[:, None], hour=np.arange(delays), value=trajectories
        ),
        "delay_forcing": long_table(load.series, timestamp=stamps.reshape(forcing.shape), forcing=forcing).dropna(),
    }
