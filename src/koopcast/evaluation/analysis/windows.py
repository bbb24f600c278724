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

# These three settings are the paper's.
_DELAYS = 362  # hours
_WINDOW = 672  # hours
_RANK = 16

_WINDOW_BUDGET = 400  # windows to fit, shared among the series
_MIN_WINDOWS = 3  # the least share of that budget for a series
_MAX_WINDOWS = 100  # for each series
_WINDOW_SPACING = 84  # hours; a short history gets only enough windows to start about this far apart
_TRAJECTORIES = 6  # the leading principal component trajectories that are listed


def window_tables(given: AnalysisInput) -> Tables:
    """The tables "eigenvalues", "trajectories" and "delay_forcing", from the hourly means of the load.

    The tables describe the past and forecast nothing, so one delay basis is fitted to the whole history.
    """
    load, steps_an_hour = given.load, given.panel.day // 24
    hours = load.values.shape[1] // steps_an_hour
    values = repeat_through_gaps(torch.tensor(load.values), given.panel.day)
    values = values[:, : hours * steps_an_hour].unflatten(1, (hours, steps_an_hour)).mean(-1)
    delays = min(_DELAYS, hours // 3)
    window = min(_WINDOW, (hours - delays) * 3 // 4)
    last_start = hours - delays + 1 - window
    share_of_budget = max(_WINDOW_BUDGET // len(values), _MIN_WINDOWS)
    count = min(share_of_budget, last_start // _WINDOW_SPACING + 2, _MAX_WINDOWS)
    starts = np.unique(np.linspace(0, last_start, count).astype(int))

    eigenvalues = []
    trajectories = np.zeros((len(values), _TRAJECTORIES, delays))
    forcing = np.full(values.shape, np.nan)
    for series, signal in enumerate(values - values.mean(1, keepdim=True)):
        basis = DelayBasis(delays, _RANK).fit(signal).requires_grad_(False)
        trajectories[series] = basis.trajectories.T[:_TRAJECTORIES]
        coordinates = basis(signal)
        # The forcing at each hour is the mean absolute one-step error of the windows that cover that hour.
        error_sums, window_counts = np.zeros((2, hours))
        varying_starts = [start for start in starts if signal[start : start + window + delays - 2].std() > 0]
        if not varying_starts:
            continue
        spectra = OptDMD(_RANK)(torch.stack([coordinates[start : start + window] for start in varying_starts]))
        for start, *parts in zip(varying_starts, *spectra, strict=True):
            spectrum = Spectrum(*parts)
            rows = slice(start + delays, start + delays + window - 1)
            periods = spectrum.periods[spectrum.eigenvalues.imag > 0].tolist()
            eigenvalues += [
                (load.series[series], load.label((rows.stop - 1) * steps_an_hour), period) for period in periods
            ]
            expected = basis.decode(coordinates[start : start + window - 1] @ spectrum.well_conditioned().matrix().T)
            error_sums[rows] += (signal[rows] - expected).abs().numpy()
            window_counts[rows] += 1
        forcing[series] = error_sums / np.where(window_counts > 0, window_counts, np.nan)

    stamps = np.asarray(
        stamp_column(load.places, load.timestamps[: hours * steps_an_hour : steps_an_hour], as_text=True)
    )
    return {
        "eigenvalues": pd.DataFrame(eigenvalues, columns=["series", "window_end", "period_hours"]),
        "trajectories": long_table(
            load.series, trajectory=np.arange(1, _TRAJECTORIES + 1)[:, None], hour=np.arange(delays), value=trajectories
        ),
        "delay_forcing": long_table(load.series, timestamp=stamps.reshape(forcing.shape), forcing=forcing).dropna(),
    }
