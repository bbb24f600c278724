"""Lightning callbacks that keep the best state, and make a fit repeatable and resumable."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from koopcast.errors import KoopcastError
from koopcast.models.datamodule import BatchSource
from koopcast.models.model import Model

LIGHTNING_LOGGERS = ("lightning.pytorch", "lightning.fabric")


class KeepBest(Callback):
    """Stops when validation stalls, and restores the best state, which may be the one before training."""

    def __init__(self, model: Model, data: BatchSource, loss_to_beat: float, patience: int) -> None:
        self.data, self.lowest, self.patience = data, loss_to_beat, patience
        self.stalled = self.judged_step = 0
        self.best = _trainable(model)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._judge(trainer, pl_module, float(trainer.callback_metrics["validation/loss"]))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A limit on steps or time can end training between two validations."""
        if trainer.global_step > self.judged_step:
            assert isinstance(pl_module, Model)
            self._judge(trainer, pl_module, validation_loss(pl_module.eval(), self.data))

    def _judge(self, trainer: Trainer, model: LightningModule, loss: float) -> None:
        self.stalled, self.judged_step = self.stalled + 1, trainer.global_step
        if loss < self.lowest:
            self.lowest, self.best, self.stalled = loss, _trainable(model), 0
        trainer.should_stop |= self.stalled >= self.patience or not math.isfinite(loss)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.load_state_dict(self.best, strict=False)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("lowest", "stalled", "judged_step", "best")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


class EachEpoch(Callback):
    """Seeds each epoch and saves it, so that a resumed run repeats an unbroken one. Reports progress."""

    def __init__(self, advance: Callable[[], None], checkpoint: Path | None, seed: int) -> None:
        self.advance, self.checkpoint, self.seed = advance, checkpoint, seed

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.manual_seed(self.seed * 1009 + trainer.current_epoch * trainer.world_size + trainer.global_rank)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.checkpoint is not None and not trainer.should_stop:
            partial_file = self.checkpoint.with_suffix(".part")
            try:
                trainer.save_checkpoint(partial_file)
                if trainer.is_global_zero:
                    partial_file.replace(self.checkpoint)
            except OSError as error:
                raise KoopcastError(f"Cannot write {self.checkpoint}: {error.strerror}.") from error
        self.advance()

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the progress bar, which cannot be sent to another process."""
        return vars(self) | {"advance": type(None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Silences Lightning in a spawned process. No other code of ours runs there before its banners."""
        vars(self).update(state)
        for name in LIGHTNING_LOGGERS:
            logging.getLogger(name).setLevel(logging.ERROR)


@torch.no_grad()
def validation_loss(model: Model, data: BatchSource) -> float:
    batches = (windows.to(model.device) for windows in data.val_dataloader())
    scored = [(float(model.loss(windows)), len(windows.origins)) for windows in batches]
    return sum(loss * count for loss, count in scored) / sum(count for _, count in scored)


def _trainable(model: LightningModule) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in model.named_parameters() if value.requires_grad}
