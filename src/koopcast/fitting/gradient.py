"""Trains a model by gradient descent, with Lightning's Trainer."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from koopcast.config import Config
from koopcast.errors import KoopcastError, warn, whole_number
from koopcast.fitting.callbacks import LIGHTNING_LOGGERS, EachEpoch, KeepBest, validation_loss
from koopcast.models.datamodule import BatchSource
from koopcast.models.model import Model
from koopcast.runtime.environment import environment
from koopcast.runtime.progress import progress


def train_by_gradient(
    model: Model, data: BatchSource, settings: Config, logger: Logger | None, progress_dir: Path | None
) -> None:
    """Trains by gradient, and keeps the result only if it beats the start on validation.

    Each epoch leaves a checkpoint in `progress_dir`, from which an interrupted run goes on.
    """
    epochs = model.epochs
    if epochs and settings["max_epochs"] is not None:
        epochs = whole_number(settings["max_epochs"], "trainer.max_epochs", least=0)
    if not epochs:
        return
    start = validation_loss(model, data)
    if logger:
        logger.log_metrics({"validation/loss": start}, step=0)
    checkpoint = progress_dir and progress_dir / "epoch.ckpt"
    keep_best = KeepBest(model, data, start - abs(start) * model.least_improvement, model.patience)
    with _quiet_lightning(), environment(_environment_of_workers(settings)), progress("Training", epochs) as advance:
        arguments: Config = {
            "logger": logger or False,
            "callbacks": [keep_best, EachEpoch(advance, checkpoint, data.seed)],
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "reload_dataloaders_every_n_epochs": 1,
            "use_distributed_sampler": False,
            **settings,
            **_hardware(settings),
            "max_epochs": epochs,
        }
        try:
            trainer = Trainer(**arguments)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise KoopcastError(f"Cannot use these trainer settings: {error}") from None
        resumed = checkpoint if checkpoint and checkpoint.exists() else None
        try:
            with _kernels_for(trainer.precision):
                trainer.fit(model.train(), datamodule=data, ckpt_path=resumed, weights_only=True)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit, and then ignores further ones
                signal.signal(signal.SIGINT, signal.default_int_handler)
                raise KeyboardInterrupt from None
            raise
    model.cpu().eval()


def _environment_of_workers(settings: Config) -> dict[str, str]:
    """Variables that keep data-parallel workers quiet and on loopback, and make them share the cores."""
    if "spawn" not in str(settings.get("strategy")) or not isinstance(settings["devices"], int):
        return {}
    threads = str(max(torch.get_num_threads() // settings["devices"], 1))
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    return {
        "PYTHONWARNINGS": "ignore",
        "TORCH_CPP_LOG_LEVEL": "ERROR",
        "OMP_NUM_THREADS": threads,
        "MASTER_ADDR": "127.0.0.1",
    } | loopback


def _hardware(settings: Config) -> Config:
    """Trainer arguments that override the precision, scheduler or accelerator where our models cannot use it."""
    arguments: Config = {}
    if (precision := str(settings.get("precision"))) in ("64", "64-true", "16-true", "bf16-true"):
        arguments["precision"] = 32 if "64" in precision else precision.replace("true", "mixed")
        warn(f"A model keeps its own precisions, so trainer.precision={precision} becomes {arguments['precision']}.")
    if settings.get("num_nodes", 1) == 1:
        # Under SLURM and its like, Lightning would wait for the job's other tasks to join in.
        arguments["plugins"] = [LightningEnvironment()]
    if settings["accelerator"] in ("gpu", "mps", "auto") and MPSAccelerator.is_available():
        warn("Apple's GPUs have no double precision, which the calendar and the solvers need. Training on the CPU.")
        arguments |= {"accelerator": "cpu", "devices": 1}
    return arguments


@contextmanager
def _kernels_for(precision: str) -> Iterator[None]:
    """oneDNN's LSTM fails in half precision on processors that lack it. torch's own kernel works on all."""
    usual = torch.backends.mkldnn.enabled
    torch.backends.mkldnn.enabled = usual and "mixed" not in precision  # type: ignore[assignment]
    try:
        yield
    finally:
        torch.backends.mkldnn.enabled = usual


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's banners and advice concern settings that are deliberate here."""
    loggers = [logging.getLogger(name) for name in LIGHTNING_LOGGERS]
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
