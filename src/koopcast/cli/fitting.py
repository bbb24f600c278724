"""The model that a command works with: newly fitted and saved, or opened from `checkpoint`."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

from koopcast.cli.checkpoint import as_asked, later_load, open_checkpoint
from koopcast.cli.job import Job
from koopcast.data.cleaning.cleaner import as_measured
from koopcast.data.forecast_request import ForecastRequest, issue_instant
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
    history: FitHistory | None  # what it was fitted on; None for a checkpoint
    held_out: PastForecasts | None  # likewise


def fit_or_open(job: Job, to_forecast: bool = False) -> ModelWithLoad:
    if job.config["checkpoint"] is not None:
        fitted, held, _ = open_checkpoint(job)
        fitted, load = as_asked(job, fitted), later_load(job, fitted, held, fitted.task.weather)
        return ModelWithLoad(*to_forecast_from(fitted, held, load), None, None)
    load = with_its_tree(job.config, job.read(weather_need=partial(forecast_need, job.config)))
    # `now` is taken once, so that the fit and the forecast agree on it.
    config = job.config | {"issued": job.config["issued"] and issue_instant(job.config["issued"], load).isoformat()}
    history = prepare_history(config, load)
    wanted = ForecastRequest.of(config, load.step).as_of(load, config["issued"])
    load = load.until(wanted.origin)
    if to_forecast:  # found now, not after a long fit
        ahead = load.rows(wanted.origin, wanted.origin + wanted.horizon).covariates
        has_some = ~np.isnan(ahead).all(axis=1, keepdims=True) | np.isin(load.covariate_names, history.task.weather)
        history.task.lacking_covariates(history.load, np.where(has_some, 0, ahead), ~np.isnan(load.values).all(axis=1))
    storage.check_can_hold_model(job.out / "model")
    from koopcast.fitting.panel import fit_panel

    began = time.perf_counter()
    fitted = fit_panel(config, history, job.workspace.for_run(config, f"{load.digest()} {history.task.horizon}"))
    storage.save(job.out / "model", fitted, load)
    held_out = fitted.held_out_forecasts(as_measured(history.load, history.changes))
    print(f"Fitted {job.config['name']} in {time.perf_counter() - began:.0f} s. {_held_out_errors(held_out)}")
    warn(*fitted.warnings)
    return ModelWithLoad(fitted, load, history, held_out)


def _held_out_errors(past_forecasts: PastForecasts) -> str:
    ours, naive = past_forecasts.wape(), past_forecasts.naive_wape()
    if np.isnan(ours):
        return "The held-out days have no load but zero, so its error cannot be given as a share of load."
    against = "" if np.isnan(naive) else f"; last week repeated missed by {naive:.1f}%"
    return f"On held-out days it missed by {ours:.1f}% of load{against}."
