"""The STL-ICEEMDAN decomposition of the latest weeks, in the load's unit."""

import numpy as np
import pandas as pd
import torch

from koopcast.decompose.parts import PART_NAMES
from koopcast.evaluation.analysis.common import AnalysisInput, Tables, joined
from koopcast.models.stl_iceemdan.predictor import STLICEEMDANPredictor

_DAYS_DECOMPOSED = 28


def part_tables(given: AnalysisInput) -> Tables:
    """The tables "parts", "intrinsic_modes", "intrinsic_mode_courses" and "trend_autocorrelation"."""
    return joined([_series_tables(given, row) for row in range(len(given.load.series))])


def _series_tables(given: AnalysisInput, row: int) -> Tables:
    predictor, load = given.chunk.predictor, given.load
    assert isinstance(predictor, STLICEEMDANPredictor)
    values, series = load.values[row, -_DAYS_DECOMPOSED * load.day :], load.series[row]
    decomposition = predictor.decomposed(torch.tensor(values))
    is_complex = predictor.is_complex[row].numpy()
    stamps = {"series": series, "timestamp": load.places[row].iso(load.timestamps[-len(values) :])}
    modes = decomposition.modes
    entropies, mics = decomposition.measures()
    zero_crossings = (np.diff(np.sign(modes - modes.mean(axis=1, keepdims=True))) != 0).sum(axis=1)
    # There may be more modes here than the fit found. The extra modes count as low in complexity.
    mode_is_complex = np.pad(is_complex, (0, len(modes)))[: len(modes)]
    measured = {
        "series": series,
        "mode": np.arange(1, len(modes) + 1),
        "period_hours": 2 * len(values) / np.maximum(zero_crossings, 1) * 24 / load.day,
        "amplitude": 2**0.5 * modes.std(axis=1),
        "sample_entropy": entropies,
        "mic": mics,
        "part": np.where(mode_is_complex, *PART_NAMES[2:]),
    }
    trend = decomposition.trend - decomposition.trend.mean()
    covariance = np.correlate(trend, trend, "full")[len(trend) - 1 :][: len(trend) // 2]
    lags = {
        "lag_hours": np.arange(len(covariance)) * 24 / load.day,
        "autocorrelation": covariance / (covariance[0] or 1),
    }
    return {
        "parts": pd.DataFrame(
            stamps | {"load": values} | dict(zip(PART_NAMES, decomposition.parts(is_complex), strict=True))
        ),
        "intrinsic_modes": pd.DataFrame(measured),
        "intrinsic_mode_courses": pd.DataFrame(
            stamps | {f"mode_{number}": mode for number, mode in enumerate(modes, start=1)}
        ),
        "trend_autocorrelation": pd.DataFrame({"series": series} | lags),
    }
