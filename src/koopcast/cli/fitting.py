"""The model that a command works with: newly fitted and saved, or opened from `checkpoint`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.cli.job import Job
from koopcast.config import Config, flattened
from koopcast.data import demo
from koopcast.data.load_data import LoadData
from koopcast.data.reading.read import SOURCE_KEYS
from koopcast.errors import KoopcastError, warn
from koopcast.forecasting.drift import recent_track
from koopcast.forecasting.fitted_model import Fleet
from koopcast.forecasting.past_forecasts import Track
from koopcast.forecasting.saving import storage
from koopcast.forecasting.settings import checked
from koopcast.forecasting.task import Task, fit_history

_FIXED_BY_THE_FIT = ("model.", "forcing", "history=", "cleaning")


class Prepared(NamedTuple):
    fleet: Fleet
    load: LoadData
    changes: list[pd.DataFrame]  # what cleaning did for the fit
    track: Track
    surprise: np.ndarray | None  # None if the track is of held-out days, not of days since the fit


def fitted_model(job: Job, to_forecast: bool = False) -> Prepared:
    if job.config["checkpoint"] is not None:
        fleet, load = _from_checkpoint(job)
        return Prepared(fleet, load, [], *recent_track(fleet, load))
    load = job.read()
    task = Task.of(fit_history(load, job.config["history"]), job.config["horizon"])
    if to_forecast:
        task.lacking_covariates(load, load.known_steps, ~np.isnan(load.values).all(axis=1))
    storage.check_can_hold_model(job.out / "model")
    from koopcast.forecasting.fitting.panel import fit_fleet

    began = time.perf_counter()
    fleet, changes = fit_fleet(job.config, load, job.workspace.for_run(job.config, load.digest()))
    storage.save(job.out / "model", fleet, load)
    track, _ = recent_track(fleet, load)
    print(f"Fitted {job.config['name']} in {time.perf_counter() - began:.0f} s. {_held_out_errors(track)}")
    warn(*fleet.warnings)
    return Prepared(fleet, load, [changes], track, None)


def _held_out_errors(track: Track) -> str:
    ours, naive = track.wape(), track.naive_wape()
    if np.isnan(ours):
        return "The held-out days have no load but zero, so its error cannot be given as a share of load."
    against = "" if np.isnan(naive) else f"; last week repeated missed by {naive:.1f}%"
    return f"On held-out days it missed by {ours:.1f}% of load{against}."


def _from_checkpoint(job: Job) -> tuple[Fleet, LoadData]:
    if job.was_given("model") and not job.config["model"]["_target_"].startswith("koopcast."):
        from koopcast.forecasting.fitting.chunk import build_model

        build_model(job.config)  # the user vouches for this code by naming it
    fleet, _ = storage.load(Path(job.config["checkpoint"]).expanduser())
    saved = fleet.config
    if job.was_given("model") and job.config["name"] != saved["name"]:
        raise KoopcastError(f"The checkpoint holds a {saved['name']} model. Leave out model=, or checkpoint=.")
    for override in (one for one in job.overrides if one.lstrip("+").startswith(_FIXED_BY_THE_FIT)):
        key = override.lstrip("+").partition("=")[0]
        if _settings_under(key, job.config) != _settings_under(key, saved):
            raise KoopcastError(
                f"{override} cannot change a model that is already fitted. Leave it out, or train again."
            )
    is_of_the_demo = saved["data"]["path"] is None and set(fleet.task.series) <= {demo.TARGET, "temperature"}
    if job.config["data"]["path"] is None and not is_of_the_demo:
        raise KoopcastError("Give the data to forecast from in data.path.")
    remembered = {key: value for key, value in saved["data"].items() if key not in SOURCE_KEYS and value is not None}
    remembered |= fleet.task.reading
    if fleet.task.zoned and job.config["data"]["timezone"] is None:
        remembered = fleet.task.places_to_read() | remembered
    load = job.read(**remembered | {"covariates": list(fleet.task.covariates)})
    if job.was_given("horizon"):
        fleet = fleet.shortened(job.config["horizon"])
    given = {key: job.config[key] for key in ("quantiles", "seed", "paths", "threshold", "sums") if job.was_given(key)}
    return replace(fleet, config=checked(saved | given)), fleet.task.conform(load)


def _settings_under(key: str, config: Config) -> dict[str, object]:
    """The value of a key, or of each key in a group."""
    return {name: value for name, value in flattened(config) if f"{name}.".startswith(f"{key}.")}
