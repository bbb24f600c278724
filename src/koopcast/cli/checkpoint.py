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
from koopcast.fleet.routing import shards_of
from koopcast.prediction.fitted_model import ASKED_KEYS, FittedModel
from koopcast.saving import storage
from koopcast.saving.saved_settings import name_within_its_folder
from koopcast.updating.later_data import later_data

_FIXED_BY_THE_FIT = ("model.", "forcing", "history=", "cleaning")  # prefixes of overrides
# The keys that may be changed after the fit.
_FREE_KEYS = (*ASKED_KEYS, "use_rival")


def open_checkpoint(job: CommandRun, only: Sequence[str] | None = None) -> storage.Opened:
    """Loads the saved model, and refuses any override that contradicts its fit.

    Of a fleet, it opens just the shards that the series in `only` need.
    """
    import_own_model(job)
    opened = storage.load(checkpoint_folder(job), partial(shards_of, only) if only else None)
    refuse_contradictions(job, opened.fitted.config)
    return opened


def checkpoint_folder(job: CommandRun) -> Path:
    return Path(job.config["checkpoint"]).expanduser()


def import_own_model(job: CommandRun) -> None:
    if job.was_given("model") and not job.config["model"]["_target_"].startswith("koopcast."):
        from koopcast.fitting.chunk import build_model

        build_model(job.config)  # imports the user's own model, which is trusted because the user named it


def refuse_contradictions(job: CommandRun, saved: Config) -> None:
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


def requested_settings(job: CommandRun) -> Config:
    """The command's values for the keys that may be changed after the fit."""
    given = {key: job.config[key] for key in _FREE_KEYS if job.was_given(key)}
    return given | {key: job.config[key] for key in ("days", "issued") if job.config[key]}


def later_load(job: CommandRun, fitted: FittedModel, held: LoadData, optional: Sequence[str]) -> LoadData:
    """The command's data, read with the same settings as the fit's data. It may lack the `optional` covariates.

    With no `data.path`, the result is `held`, the readings saved with the model, plus any covariates and tables that
    the command gives. A model that was fitted on the demo data reads the demo data again.
    """
    task = fitted.task
    was_fitted_on_demo = not fitted.config["had_data_path"] and set(task.series) <= {demo.TARGET, "temperature"}
    if job.config["data"]["path"] is not None or (was_fitted_on_demo and held.places[0].timezone == demo.TIMEZONE):
        return later_data(job.config, fitted, held, optional, partial(job.read, covariates=list(task.covariates)))
    print(f"No data.path: using the readings that the model holds, up to {held.label(held.known_steps)}.")
    load = later_data(job.config, fitted, held, optional, None)
    for note in load.notes:
        print(f"  {note}")
    return load


def _settings_under(key: str, config: Config) -> dict[str, object]:
    """The settings at or below `key`, by their full dotted names."""
    return {name: value for name, value in flattened(config) if f"{name}.".startswith(f"{key}.")}
