"""The gradient stage."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from koopcast.config import Config
from koopcast.data.datamodule import WindowDataModule
from koopcast.errors import KoopcastError, whole_number
from koopcast.models.base import Model
from koopcast.progress import progress
from koopcast.training.callbacks import EachEpoch, KeepBest


def refine(model: Model, data: WindowDataModule, settings: Config, logger: Logger | None) -> None:
    """Trains by gradient, and keeps the result only if it beats the start on validation."""
    epochs = model.epochs
    if epochs and settings["max_epochs"] is not None:
        epochs = whole_number(settings["max_epochs"], "trainer.max_epochs", least=0)
    if not epochs:
        return
    start = _validation_loss(model, data)
    if logger:
        logger.log_metrics({"validation/loss": start}, step=0)
    keep_best = KeepBest(model, start - abs(start) * model.least_gain, model.patience)
    with _quiet_lightning(), progress("Training", epochs) as advance:
        arguments: Config = {
            "logger": logger or False,
            "callbacks": [keep_best, EachEpoch(advance)],
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "reload_dataloaders_every_n_epochs": 1,
            "use_distributed_sampler": False,
            **settings,
            "max_epochs": epochs,
        }
        try:
            trainer = Trainer(**arguments)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise KoopcastError(f"Cannot use these trainer settings: {error}") from None
        trainer.fit(model.train(), datamodule=data)
    model.cpu().eval()


@torch.no_grad()
def _validation_loss(model: Model, data: WindowDataModule) -> float:
    scored = [(float(model.loss(windows)), len(windows.origins)) for windows in data.val_dataloader()]
    return sum(loss * count for loss, count in scored) / sum(count for _, count in scored)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's banners and advice concern settings that are deliberate here."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
