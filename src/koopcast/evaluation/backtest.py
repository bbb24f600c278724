"""Forecasts from many past origins, each seeing only what came before it."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.data.scaling import interpolated
from koopcast.durations import Duration
from koopcast.errors import KoopcastError
from koopcast.evaluation.origins import planned_origins
from koopcast.evaluation.result import DECILES, Backtest
from koopcast.forecaster import Forecaster, as_load
from koopcast.progress import progress
from koopcast.track import Track


def backtest(
    forecaster: Forecaster,
    load: LoadData | pd.DataFrame,
    *,
    start: str | pd.Timestamp | None = None,
    stride: Duration | None = None,
    origins: int | None = None,
    refit: bool = False,
    log_dir: str | Path | None = None,
) -> Backtest:
    """Fits a fresh copy of `forecaster` before the first origin, or before each one with `refit`."""
    if not isinstance(refit, bool):
        raise KoopcastError(f"backtest.refit must be true or false, not {refit!r}.")
    began, load, config = time.perf_counter(), as_load(load), forecaster._config
    load = replace(load, covariates=interpolated(load.covariates, keep_ends=True))
    rows = planned_origins(config, load, start, stride, origins)
    levels = sorted({*config["quantiles"], *DECILES})

    model = Forecaster._from_config(config).fit(load.rows(0, rows[0]), log_dir=log_dir)
    quantiles = []
    with progress("Origins", len(rows)) as advance:
        for row in rows:
            if refit and row > rows[0]:
                model.fit(load.rows(0, row))
            quantiles.append(model._predict_at(load, row).quantiles(levels).astype(np.float32))
            advance()
    stacked = np.stack(quantiles, axis=1)
    track = Track.of(load, rows, stacked[..., levels.index(0.5)])
    return Backtest(load, track, stacked, levels, config["quantiles"], time.perf_counter() - began)
