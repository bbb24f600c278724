"""One fit, from load to a calibrated predictor."""

import numpy as np
import torch

from koopcast.config import CONFIG_FOLDER, Config, composed
from koopcast.config.building import build
from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing
from koopcast.fitting.calibration import calibrate
from koopcast.fitting.gradient import train_by_gradient
from koopcast.fitting.held_out import forecast_held_out_span
from koopcast.fitting.logs import build_logger, log_fit
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.runtime.workspace import Workspace


def build_model(config: Config) -> Model:
    if "forcing" not in config["model"] and config["forcing"]["kind"] != "linear":
        raise KoopcastError(f"{config['name']} has no forcing to choose. Leave out forcing=.")
    model = build(config["model"], "model")
    if not isinstance(model, Model):
        raise KoopcastError(f"model._target_ must name a subclass of {Model.__module__}.Model.")
    model.uses_rival = config["use_rival"] and model.can_use_rival
    return model


def _unused_setting_warnings(config: Config, model: Model) -> list[str]:
    """A warning about the settings that the user changed and that have no effect in this fit."""
    name, forcing = config["name"], config["forcing"]
    # A saved model's settings were chosen earlier, perhaps when the defaults were different.
    if config.get("is_from_a_saved_model") or not (CONFIG_FOLDER / "model" / f"{name}.yaml").exists():
        return []
    usual = composed([f"model={name}"])["model"] if model.unused_settings or model.retired_settings else {}
    if usual.get("epochs", 0) is None:  # such a model takes the trainer's
        usual["epochs"] = config["trainer"]["max_epochs"]

    def changed(keys: tuple[str, ...]) -> list[str]:
        return [f"model.{key}" for key in keys if config["model"].get(key) != usual.get(key)]

    unused = changed(model.unused_settings)
    unused += [f"forcing.{key}" for key in forcing if key != "kind" and forcing["kind"] == "linear"]
    reasons = ((unused, model.unused_because), (changed(model.retired_settings), "any more"))
    return [f"{name} makes no use of {listing(keys)} {why}." for keys, why in reasons if keys]


def fit_chunk(config: Config, load: LoadData, horizon: int, workspace: Workspace) -> tuple[FittedChunk, list[str]]:
    """The fit, and its warnings. `load` ends at its last reading. The caller's random state is left as it was."""
    logger = build_logger(config, workspace)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config["seed"])
        model = build_model(config)
        data = WindowDataModule(load, horizon, model.batch_size, model.batches_per_epoch, config["seed"])
        model.start(data)
        train_by_gradient(model.eval(), model.gradient_data(data), config["trainer"], logger, workspace.progress_dir)
        model.choose_on_validation(data)
        held_out, learning_log = forecast_held_out_span(model, data, load, ForecastRequest.of(config, load.step))
        calibrate(model, data)
        model.finish(data)
    met = np.array([load.has_met(name) for name in data.calendar.events], dtype=bool).reshape(-1, len(load.series)).T
    chunk = FittedChunk(
        load.series, model.predictor.eval(), data.scaler, data.calendar, held_out, _constant_covariates(load), met
    )
    if logger:
        log_fit(logger, config, chunk, load, learning_log)
    return chunk, _unused_setting_warnings(config, model)


def _constant_covariates(load: LoadData) -> np.ndarray:
    """[1 or series, covariate]: the value of each covariate that is constant wherever load is known.

    It is NaN for a covariate that varies, and infinite for one that has no value.
    """
    known = ~np.isnan(load.values)
    known = known if len(load.covariates) > 1 else known.any(axis=0)[None]
    covariates = np.where(known[..., None], load.covariates, np.nan)
    least, most = np.fmin.reduce(covariates, axis=1), np.fmax.reduce(covariates, axis=1)
    return np.where(np.isnan(least), np.inf, np.where(least == most, least, np.nan))
