"""The model that a command works with: newly fitted and saved, or opened from `checkpoint`."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

from koopcast.cli.checkpoint import later_load, open_checkpoint, requested_settings
from koopcast.cli.command_run import CommandRun
from koopcast.config.questions import check_scenario_covariates
from koopcast.data.cleaning.cleaner import as_measured
from koopcast.data.forecast_request import ForecastRequest, ForecastWindow, issue_instant
from koopcast.data.load_data import LoadData
from koopcast.errors import warn
from koopcast.fitting.history import FitHistory, prepare_history, with_its_tree
from koopcast.prediction.fitted_model import FittedModel
from koopcast.saving import storage
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.updating.update import to_forecast_from
from koopcast.weather.forecast_need import forecast_need


class ModelWithLoad(NamedTuple):
    fitted: FittedModel
    load: LoadData  # as read
    history: FitHistory | None  # what the model was fitted on; None for a checkpoint
    held_out: PastForecasts | None  # the fit's forecasts of the held-out days; None for a checkpoint


def fit_or_open(job: CommandRun, to_forecast: bool = False) -> ModelWithLoad:
    """With `to_forecast`, a fit is refused if the covariates that its forecast will need are missing."""
    if job.config["checkpoint"] is not None:
        fitted, held, _ = open_checkpoint(job, job.config["only"] if to_forecast else None)
        requested = fitted.asked_for(**requested_settings(job))
        check_scenario_covariates(requested.config["scenarios"], fitted.task.covariates)
        load = later_load(job, fitted, held, fitted.task.weather)
        return ModelWithLoad(*to_forecast_from(requested, held, load), None, None)
    load = with_its_tree(job.config, job.read(weather_need=partial(forecast_need, job.config)))
    check_scenario_covariates(job.config["scenarios"], load.covariate_names)
    # `issued=now` becomes a timestamp here, so that the fit and the forecast use the same time.
    config = job.config | {"issued": job.config["issued"] and issue_instant(job.config["issued"], load).isoformat()}
    history = prepare_history(config, load)
    window = ForecastRequest.of(config, load.step).as_of(load, config["issued"])
    load = load.until(window.origin)
    if to_forecast:
        _check_covariates_ahead(history, load, window)
    storage.check_can_hold_model(job.out / "model")
    from koopcast.fitting.panel import fit_panel

    began = time.perf_counter()
    fitted = fit_panel(config, history, job.workspace.for_run(config, f"{load.digest()} {history.task.horizon}"))
    storage.save(job.out / "model", fitted, load)
    held_out = fitted.held_out_forecasts(as_measured(history.load, history.changes))
    errors = held_out_errors(held_out.wape(), held_out.naive_wape())
    print(f"Fitted {job.config['name']} in {time.perf_counter() - began:.0f} s. {errors}")
    warn(*fitted.warnings)
    return ModelWithLoad(fitted, load, history, held_out)


def _check_covariates_ahead(history: FitHistory, load: LoadData, window: ForecastWindow) -> None:
    """Raises now, and not after a long fit, if every series lacks some covariate over the whole horizon."""
    ahead = load.rows(window.origin, window.origin + window.horizon).covariates
    has_values = ~np.isnan(ahead).all(axis=1, keepdims=True)
    is_weather = np.isin(load.covariate_names, history.task.weather)  # missing weather is filled in later
    has_readings = ~np.isnan(load.values).all(axis=1)
    history.task.lacking_covariates(history.load, np.where(has_values | is_weather, 0, ahead), has_readings)


def held_out_errors(ours: float, naive: float) -> str:
    """A sentence on the model's WAPE over the held-out days, and that of last week repeated."""
    if np.isnan(ours):
        return "The held-out days have no load but zero, so its error cannot be given as a share of load."
    against = "" if np.isnan(naive) else f"; last week repeated missed by {naive:.1f}%"
    return f"On held-out days it missed by {ours:.1f}% of load{against}."
