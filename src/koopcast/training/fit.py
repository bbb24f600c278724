"""One fit, from load to a calibrated predictor."""

from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning.pytorch.loggers import Logger

from koopcast.config import Config
from koopcast.data.datamodule import WindowDataModule
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.errors import KoopcastError
from koopcast.inference.fitted import Fitted
from koopcast.inference.track import Record
from koopcast.models.base import Model
from koopcast.runtime.workspace import Workspace
from koopcast.training.logs import log_fit
from koopcast.training.refine import refine

_RECORDED_FORECASTS = 8


def build_model(config: Config) -> Model:
    if "forcing" not in config["model"] and config["forcing"]["kind"] != "linear":
        raise KoopcastError(f"{config['name']} has no forcing to choose. Leave out forcing=.")
    model = _built(config["model"], "model")
    if not isinstance(model, Model):
        raise KoopcastError(f"model._target_ must name a subclass of {Model.__module__}.Model.")
    return model


def fit(config: Config, load: LoadData, horizon: int, workspace: Workspace) -> Fitted:
    """`load` ends at its last reading. The caller's random state is left as it was."""
    logger: Logger | None = None
    if workspace.log_dir is not None and config["logger"]:
        logger = _built(config["logger"], "logger", save_dir=str(workspace.log_dir))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config["seed"])
        model = build_model(config)
        data = WindowDataModule(load, horizon, model.batch_size, model.batches_per_epoch, config["seed"])
        model.start(data)
        refine(model.eval(), data, config["trainer"], logger, workspace.progress_dir)
        model.settle(data)
        with torch.no_grad():
            origins = max(min(1_500_000 // (len(load.series) * horizon), data.shape.history * 3 // data.shape.day), 24)
            unseen = data.validation_windows(min(origins, model.calibration_origins))
            model.predictor.calibrate(data.training_windows(len(unseen.origins)), unseen)
            record = _record(model, data, load)
        model.finish(data)
    fitted = Fitted(load.series, model.predictor.eval(), data.scaler, record)
    if logger:
        log_fit(logger, config, fitted, load)
    return fitted


def _record(model: Model, data: WindowDataModule, load: LoadData) -> Record:
    """The latest back-to-back forecasts of the validation span, made before the final solve sees it."""
    stop, horizon = data.panel.steps, data.horizon
    origins = list(range(stop - horizon, data.train_steps - 1, -horizon))[:_RECORDED_FORECASTS][::-1]
    origins = origins or [data.train_steps]
    points = model.predictor.points(Windows.at(data.panel, origins, horizon))
    seconds = np.array([load.instant(origin).timestamp() for origin in origins], dtype=np.int64)
    return Record(seconds, data.scaler.unscale(points.double().numpy()).astype(np.float32))


def _built(settings: Config, group: str, **more: Any) -> Any:
    try:
        return instantiate(settings, _convert_="all", **more)
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, KoopcastError):
            raise cause from None
        raise KoopcastError(f"Cannot build the {group}: {cause or error}") from error
