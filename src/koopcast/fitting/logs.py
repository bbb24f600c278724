"""A fit's logger, and what the finished fit writes to it."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, MLFlowLogger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from koopcast.config import Config, flattened
from koopcast.config.building import build
from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData
from koopcast.distribution.figures import held_out_figure
from koopcast.errors import KoopcastError
from koopcast.fitting.held_out import LearningLog
from koopcast.passwords import unmasked
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.runtime.environment import environment
from koopcast.runtime.workspace import Workspace


def build_logger(config: Config, workspace: Workspace) -> Logger | None:
    if config["trainer"].get("num_nodes", 1) == 1:
        # Under a scheduler, Lightning would log only in the job's first task.
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
    if workspace.log_dir is None or not config["logger"]:
        return None
    settings = {key: value for key, value in config["logger"].items() if key != "_folder_"}
    return build(settings | {"save_dir": str(workspace.log_dir)}, "logger")


def mlflow_logger(save_dir: str, tracking_uri: str | None = None, **arguments: Any) -> MLFlowLogger:
    """Lightning's logger for MLflow. It logs to a SQLite file by default, since MLflow's file store is deprecated."""
    if find_spec("mlflow") is None:
        raise KoopcastError("logger=mlflow needs MLflow. Install it with: pip install 'koopcast[mlflow]'")
    if not (uri := unmasked(tracking_uri or os.environ.get("MLFLOW_TRACKING_URI", ""))):
        Path(save_dir).mkdir(parents=True, exist_ok=True)
        uri, arguments = f"sqlite:///{Path(save_dir, 'mlflow.db')}", {"artifact_location": save_dir} | arguments
    # Starting the run sets this variable, which the next logger in this process would take for the user's choice.
    with environment({"MLFLOW_TRACKING_URI": uri}):
        logger = MLFlowLogger(tracking_uri=uri, **arguments)
        _ = logger.experiment
    return logger


def log_fit(logger: Logger, config: Config, chunk: FittedChunk, load: LoadData, learning_log: LearningLog) -> None:
    """Hyperparameters, held-out scores, a figure of the held-out forecasts, and what was learned from them."""
    for day, learned in learning_log.items():
        logger.log_metrics(learned, step=day)
    past_forecasts = chunk.held_out.with_actuals(load, ForecastRequest.of(config, load.step))
    scores = {"validation/wape": past_forecasts.wape(), "validation/wape_last_week": past_forecasts.naive_wape()}
    chosen = flattened({key: config[key] for key in ("model", "horizon", "history", "seed")})
    settings = {key: value if isinstance(value, int | float) else str(value) for key, value in chosen}
    if isinstance(logger, TensorBoardLogger):
        logger.log_hyperparams(settings, scores)
        logger.experiment.add_figure("validation/forecast", held_out_figure(load, past_forecasts), close=False)
    else:
        logger.log_hyperparams(settings)
        logger.log_metrics(scores)
    logger.finalize("success")
