"""What STL-ICEEMDAN makes of the latest weeks, in the load's unit."""

import numpy as np
import pandas as pd
import torch

from koopcast.decompose.parts import PART_NAMES
from koopcast.evaluation.analysis.common import AnalysisInput, Tables, joined
from koopcast.models.stl_iceemdan.predictor import STLICEEMDANPredictor

_DAYS = 28


def part_tables(given: AnalysisInput) -> Tables:
    each = [_series_tables(given, at) for at in range(len(given.load.series))]
    return joined(each)


def _series_tables(given: AnalysisInput, at: int) -> Tables:
    predictor, load = given.chunk.predictor, given.load
    assert isinstance(predictor, STLICEEMDANPredictor)
    values, series = load.values[at, -_DAYS * load.day :], load.series[at]
    decomposition, flags = predictor.decomposed(torch.tensor(values)), predictor.is_complex[at].numpy()
    stamps = {"series": series, "timestamp": load.places[at].iso(load.timestamps[-len(values) :])}
    modes, (entropies, mics) = decomposition.modes, decomposition.measures()
    crossings = (np.diff(np.sign(modes - modes.mean(axis=1, keepdims=True))) != 0).sum(axis=1)
    measured = {
        "series": series,
        "mode": np.arange(1, len(modes) + 1),
        "period_hours": 2 * len(values) / np.maximum(crossings, 1) * 24 / load.day,
        "amplitude": 2**0.5 * modes.std(axis=1),
        "sample_entropy": entropies,
        "mic": mics,
        "part": np.where(np.pad(flags, (0, len(modes)))[: len(modes)], *PART_NAMES[2:]),
    }
    trend = decomposition.trend - decomposition.trend.mean()
    covariance = np.correlate(trend, trend, "full")[len(trend) - 1 :][: len(trend) // 2]
    lags = {
        "lag_hours": np.arange(len(covariance)) * 24 / load.day,
        "autocorrelation": covariance / (covariance[0] or 1),
    }
    return {
        "parts": pd.DataFrame(
            stamps | {"load": values} | dict(zip(PART_NAMES, decomposition.parts(flags), strict=True))
        ),
        "intrinsic_modes": pd.DataFrame(measured),
        "intrinsic_mode_courses": pd.DataFrame(stamps | {f"mode_{at + 1}": mode for at, mode in enumerate(modes)}),
        "trend_autocorrelation": pd.DataFrame({"series": series} | lags),
    }
