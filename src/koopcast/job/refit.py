"""Fits a job's model, for a live run or for a backtest of the job."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.forecast_keys import LONGEST_HORIZON_DAYS
from koopcast.data.cleaning.cleaner import as_measured
from koopcast.data.forecast_request import STALE_DAYS, ForecastRequest, ForecastWindow
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.data.load_data import LoadData
from koopcast.fitting.history import FitHistory, prepare_history
from koopcast.prediction.fitted_model import FittedModel
from koopcast.runtime.workspace import Workspace

_COVARIATE_SHARE = 0.9  # a fit uses a covariate that is known for 14 days, or for this share of a shorter history


class NewFit(NamedTuple):
    fitted: FittedModel
    history: FitHistory
    held_out_errors: dict[str, float]  # by series: the WAPE on the fit's held-out days


def fit_at(config: Config, load: LoadData, window: ForecastWindow, workspace: Workspace) -> NewFit:
    """Fits on what was known at the window's issue, with a horizon that has room for late readings."""
    from koopcast.fitting.panel import fit_panel

    config = config | {"issued": window.issue.isoformat()}
    history = prepare_history(config, load.rows(0, window.origin))
    request, horizon = ForecastRequest.of(config, load.step), history.task.horizon
    if not request.days:  # a request for days has that room already
        most = min(history.load.steps.size, LONGEST_HORIZON_DAYS * load.day)
        horizon = max(horizon, min(request.horizon + STALE_DAYS * load.day, most))
    history = replace(history, task=replace(history.task, horizon=horizon))
    fitted = fit_panel(config, history, workspace.for_run(config, f"{history.load.digest()} {horizon}"))
    errors = fitted.held_out_forecasts(as_measured(history.load, history.changes)).series_wapes()[0]
    known = {name: float(error) for name, error in zip(history.load.series, errors, strict=True) if np.isfinite(error)}
    return NewFit(replace(fitted, config=fitted.config | {"issued": None}), history, known)


def without_unknown_covariates(load: LoadData, issue: pd.Timestamp) -> LoadData:
    """The load without the covariates whose past is too short to learn from, as when their feed has never worked."""
    past = load.rows(load.first_known, load.known_steps)
    if past.weather:
        past = past.with_weather([past.weather.equal_weight_site(name) for name in past.series], issue.timestamp())
    counts = (~np.isnan(past.covariates)).sum(axis=1).max(axis=0)
    least = min(SHORTEST_HISTORY // load.step, _COVARIATE_SHARE * past.steps.size)
    return with_only_covariates(
        load, [name for name, count in zip(load.covariate_names, counts, strict=True) if count >= least]
    )


def with_only_covariates(load: LoadData, names: list[str] | tuple[str, ...]) -> LoadData:
    """The load with those of its covariates that are among `names`."""
    kept = tuple(name for name in load.covariate_names if name in names)
    if kept == load.covariate_names:
        return load
    weather = load.weather
    if weather:
        records = {key: record for key, record in weather.records.items() if key[1] in kept}
        variables = tuple(name for name in weather.variables if name in kept)
        weather = replace(weather, variables=variables, records=records) if variables else None
    covariates = load.covariates[..., [load.covariate_names.index(name) for name in kept]]
    return replace(load, covariate_names=kept, covariates=covariates, weather=weather)
