"""Forecasts from many past origins, each seeing only what came before it."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.data.cleaning.cleaner import for_scoring, merged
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
    quantiles, changes = [], [model._changes]
    with progress("Origins", len(rows)) as advance:
        for row in rows:
            if refit and row > rows[0]:
                model.fit(load.rows(0, row))
                changes.append(model._changes)
            forecast = model._predict_at(load, row)
            quantiles.append(forecast.quantiles(levels).astype(np.float32))
            changes.append(forecast._changes)
            advance()
    stacked = np.stack(quantiles, axis=1)
    scored, unscored = for_scoring(config["cleaning"])(load.rows(0, load.known_steps))
    changes.append(
        unscored[unscored["timestamp"].between(load.instant(rows[0]), load.instant(rows[-1] + stacked.shape[2] - 1))]
    )
    track = Track.of(scored, rows, stacked[..., levels.index(0.5)])
    return Backtest(scored, merged(changes), track, stacked, levels, config["quantiles"], time.perf_counter() - began)
