"""Lightning callbacks."""

import math
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor


class KeepBest(Callback):
    """Stops when validation stalls, and restores the best state. The untrained start competes too."""

    def __init__(self, model: LightningModule, loss_to_beat: float, patience: int) -> None:
        self.lowest, self.patience = loss_to_beat, patience
        self.previous_lowest = math.inf
        self.stalled = 0
        self.best = _trainable(model)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = float(trainer.callback_metrics["validation/loss"])
        if loss < self.lowest:
            self.lowest, self.best = loss, _trainable(pl_module)
        # Early epochs may be worse than a good start, so stalling is judged among the epochs alone.
        self.stalled = 0 if loss < self.previous_lowest else self.stalled + 1
        self.previous_lowest = min(loss, self.previous_lowest)
        trainer.should_stop |= self.stalled >= self.patience or not math.isfinite(loss)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.load_state_dict(self.best, strict=False)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("lowest", "previous_lowest", "stalled", "best")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


class EachEpoch(Callback):
    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.action()


def _trainable(model: LightningModule) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in model.named_parameters() if value.requires_grad}
