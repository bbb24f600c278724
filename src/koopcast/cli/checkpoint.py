"""The saved model that a command is given, and the readings that come with it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from koopcast.cli.command_run import CommandRun
from koopcast.config import Config, flattened
from koopcast.config.overrides import key_of
from koopcast.data import demo
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError
from koopcast.prediction.fitted_model import ASKED_KEYS, FittedModel
from koopcast.reading.fetched_weather import WEATHER_NEED
from koopcast.reading.read import with_covariates, with_rival
from koopcast.reading.remembered import plain_settings
from koopcast.reading.rival import names_a_table
from koopcast.reading.side_tables import with_side_tables
from koopcast.saving import storage
from koopcast.saving.saved_settings import name_within_its_folder
from koopcast.updating.later_data import places_to_read, read_later_data, remembered_settings
from koopcast.weather.forecast_need import update_need

_FIXED_BY_THE_FIT = ("model.", "forcing", "history=", "cleaning")  # prefixes of overrides
# The keys that may be changed after the fit.
_FREE_KEYS = (*ASKED_KEYS, "use_rival")


def open_checkpoint(job: CommandRun) -> storage.Opened:
    """Loads the saved model, and refuses any override that contradicts its fit."""
    if job.was_given("model") and not job.config["model"]["_target_"].startswith("koopcast."):
        from koopcast.fitting.chunk import build_model

        build_model(job.config)  # imports the user's own model, which is trusted because the user named it
    opened = storage.load(Path(job.config["checkpoint"]).expanduser())
    saved = opened.fitted.config
    if job.was_given("model") and name_within_its_folder(job.config["name"]) != saved["name"]:
        raise KoopcastError(f"The checkpoint holds a {saved['name']} model. Leave out model=, or checkpoint=.")
    for override in job.overrides:
        if not override.lstrip("+").startswith(_FIXED_BY_THE_FIT):
            continue
        key = key_of(override)
        if _settings_under(key, job.config) != _settings_under(key, saved):
            raise KoopcastError(
                f"{override} cannot change a model that is already fitted. Leave it out, or train again."
            )
    return opened


def with_requested_settings(job: CommandRun, fitted: FittedModel) -> FittedModel:
    """The model with the command's values for the keys that may be changed after the fit."""
    given = {key: job.config[key] for key in _FREE_KEYS if job.was_given(key)}
    given |= {key: job.config[key] for key in ("days", "issued") if job.config[key]}
    return fitted.asked_for(**given)


def later_load(job: CommandRun, fitted: FittedModel, held: LoadData, optional: Sequence[str]) -> LoadData:
    """The command's data, read with the same settings as the fit's data. It may lack the `optional` covariates.

    With no `data.path`, the result is `held`, the readings saved with the model, plus any covariates and tables that
    the command gives. A model that was fitted on the demo data reads the demo data again.
    """
    data, saved, task = job.config["data"], fitted.config["data"], fitted.task
    defaults = plain_settings(saved) | {WEATHER_NEED: partial(update_need, job.config, held)}
    if task.zoned and data["timezone"] is None:
        defaults = places_to_read(task) | defaults
    was_fitted_on_demo = not fitted.config["had_data_path"] and set(task.series) <= {demo.TARGET, "temperature"}
    if data["path"] is not None or (was_fitted_on_demo and held.places[0].timezone == demo.TIMEZONE):
        return read_later_data(
            task, lambda remembered: job.read(defaults | remembered, covariates=list(task.covariates)), optional
        )
    print(f"No data.path: using the readings that the model holds, up to {held.label(held.known_steps)}.")
    given = {key: value for key, value in data.items() if value is not None}
    arguments = defaults | remembered_settings(task, optional) | given | {"covariates": task.covariates}
    load = with_covariates(held, arguments)
    load = (
        with_rival(load, arguments)
        if "rival" in given and (task.rival_delay is not None or names_a_table(data["rival"]))
        else load
    )
    for note in load.notes:
        print(f"  {note}")
    return with_side_tables(load, data, task.read_settings)


def _settings_under(key: str, config: Config) -> dict[str, object]:
    """The settings at or below `key`, by their full dotted names."""
    return {name: value for name, value in flattened(config) if f"{name}.".startswith(f"{key}.")}
