"""The model that a command works with: newly fitted and saved, or opened from `checkpoint`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from koopcast.cli.job import Job
from koopcast.config import Config, flattened
from koopcast.config.overrides import key_of
from koopcast.data import demo
from koopcast.data.cleaning.cleaner import as_measured
from koopcast.data.load_data import LoadData
from koopcast.data.reading.remembered import plain_settings
from koopcast.errors import KoopcastError, warn
from koopcast.forecasting.fitted_model import FittedModel
from koopcast.forecasting.history import History, prepare_history
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.forecasting.saving import storage
from koopcast.forecasting.settings import checked

_FIXED_BY_THE_FIT = ("model.", "forcing", "history=", "cleaning")


class ModelWithLoad(NamedTuple):
    fitted: FittedModel
    load: LoadData  # as read
    history: History | None  # what it was fitted on; None for a checkpoint
    held_out: PastForecasts | None  # likewise


def fit_or_open(job: Job, to_forecast: bool = False) -> ModelWithLoad:
    if job.config["checkpoint"] is not None:
        return ModelWithLoad(*_from_checkpoint(job), None, None)
    load = job.read()
    history = prepare_history(job.config, load)
    if to_forecast:  # found now, not after a long fit
        ahead = load.rows(load.known_steps, load.known_steps + history.task.horizon).covariates
        history.task.lacking_covariates(history.load, ahead, ~np.isnan(load.values).all(axis=1))
    storage.check_can_hold_model(job.out / "model")
    from koopcast.forecasting.fitting.panel import fit_panel

    began = time.perf_counter()
    fitted = fit_panel(job.config, history, job.workspace.for_run(job.config, load.digest()))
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


def _from_checkpoint(job: Job) -> tuple[FittedModel, LoadData]:
    if job.was_given("model") and not job.config["model"]["_target_"].startswith("koopcast."):
        from koopcast.forecasting.fitting.chunk import build_model

        build_model(job.config)  # the user vouches for this code by naming it
    fitted, _ = storage.load(Path(job.config["checkpoint"]).expanduser())
    saved = fitted.config
    if job.was_given("model") and job.config["name"] != saved["name"]:
        raise KoopcastError(f"The checkpoint holds a {saved['name']} model. Leave out model=, or checkpoint=.")
    for override in (one for one in job.overrides if one.lstrip("+").startswith(_FIXED_BY_THE_FIT)):
        key = key_of(override)
        if _settings_under(key, job.config) != _settings_under(key, saved):
            raise KoopcastError(
                f"{override} cannot change a model that is already fitted. Leave it out, or train again."
            )
    is_of_the_demo = saved["data"]["path"] is None and set(fitted.task.series) <= {demo.TARGET, "temperature"}
    if job.config["data"]["path"] is None and not is_of_the_demo:
        raise KoopcastError("Give the data to forecast from in data.path.")
    remembered = plain_settings(saved["data"]) | fitted.task.read_settings
    if fitted.task.zoned and job.config["data"]["timezone"] is None:
        remembered = fitted.task.places_to_read() | remembered
    load = job.read(remembered, covariates=list(fitted.task.covariates))
    if job.was_given("horizon"):
        fitted = fitted.shortened(job.config["horizon"])
    given = {key: job.config[key] for key in ("quantiles", "seed", "paths", "threshold", "sums") if job.was_given(key)}
    return replace(fitted, config=checked(saved | given)), fitted.task.conform(load)


def _settings_under(key: str, config: Config) -> dict[str, object]:
    """The value of a key, or of each key in a group."""
    return {name: value for name, value in flattened(config) if f"{name}.".startswith(f"{key}.")}
