"""The base class of every model: the LightningModule that fits a predictor."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from koopcast.config.durations import Duration, to_steps
from koopcast.data.panel import Windows
from koopcast.errors import real_number, whole_number
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.predictor import Predictor

_WARM_UP_DIVISOR = 20  # the learning rate rises over the first 1 / this of the training steps
_FINAL_RATE_SHARE = 0.02  # the learning rate then falls to this share of its peak


class Model(LightningModule):
    """Fits a predictor in three stages.

    `start` builds the predictor and solves what has a closed form, on the training span. Lightning then refines the
    predictor for up to `epochs`, and keeps the state that is best on validation. After the intervals are calibrated on
    the validation span, `finish` may solve again on the whole history. A subclass needs only `build`.

    Parameters
    ----------
    epochs : int, default=0
        The most epochs of gradient training. 0 skips that stage.
    batches_per_epoch : int, default=100
        Fewer are used if they would cover the training span more than once.
    batch_size : int, default=64
        Windows in a batch, over up to eight series.
    learning_rate : float, default=0.003
        AdamW's highest rate. It warms up, and then falls in a straight line.
    weight_decay : float, default=0.01
        AdamW's weight decay.
    patience : int, default=3
        Training stops after this many epochs with no gain on validation.
    """

    predictor: Predictor
    series_at_once = 400  # the most series in one fit; a larger panel is fitted in chunks
    unused_settings: tuple[str, ...] = ()  # settings with no effect in this fit; a user who changes one is warned
    retired_settings: tuple[str, ...] = ()  # accepted for the sake of older commands, and warned of
    unused_because = "with its other settings as they are"  # the end of that warning
    adds_seasons = False  # whether `finish` fits seasons that the training span was too short for
    largest_gradient: float | None = None  # gradients are clipped to this norm, whatever the trainer's settings
    resamples_on_off_loads = False  # whether a load that switches at random is forecast from its own recent days
    converts_weather = False  # whether it needs to know the units of the weather
    can_use_rival = False
    uses_rival = False  # `use_rival` sets this before `start`, if the model can use a rival
    calibration_origins = 800  # the most origins for calibrating the intervals; a slow model sets fewer

    def __init__(
        self,
        epochs: int = 0,
        batches_per_epoch: int = 100,
        batch_size: int = 64,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.01,
        patience: int = 3,
    ) -> None:
        super().__init__()
        self.epochs = whole_number(epochs, "model.epochs", least=0)
        self.batches_per_epoch = whole_number(batches_per_epoch, "model.batches_per_epoch")
        self.batch_size = whole_number(batch_size, "model.batch_size")
        self.patience = whole_number(patience, "model.patience")
        self.learning_rate = real_number(learning_rate, "model.learning_rate", positive=True)
        self.weight_decay = real_number(weight_decay, "model.weight_decay")
        self.least_improvement = 0.0  # gradient training is kept only if it cuts validation loss by this share

    def build(self, data: WindowDataModule) -> Predictor:
        """The predictor before any fitting. A model with a closed-form solve extends or replaces `start`.

        Parameters
        ----------
        data : WindowDataModule
        """
        raise NotImplementedError

    def start(self, data: WindowDataModule) -> None:
        """Builds the predictor. Extend it to solve what has a closed form, on `data.training_windows`.

        Parameters
        ----------
        data : WindowDataModule
        """
        self.predictor = self.build(data)

    def first_held_out(self, data: WindowDataModule) -> int:
        """The first column of the held-out span, which no stage before `finish` is fitted on."""
        return data.train_steps

    def gradient_data(self, data: WindowDataModule) -> WindowDataModule:
        """What the gradient stage trains and validates on."""
        return data

    def choose_on_validation(self, data: WindowDataModule) -> None:
        """Makes any choices on validation that must wait until gradient training is over."""

    def finish(self, data: WindowDataModule) -> None:
        """Solves again with the validation span included, since it is the newest data.

        Parameters
        ----------
        data : WindowDataModule
        """

    def loss(self, windows: Windows) -> Tensor:
        """A scalar to minimise, in training and in validation. By default, the mean absolute error.

        Parameters
        ----------
        windows : Windows
        """
        target = windows.target()
        return masked_mean((self.predictor(windows) - target.nan_to_num()).abs(), target)

    def refined_parameters(self) -> Iterable[nn.Parameter] | Iterable[dict[str, Any]]:
        """The parameters, or parameter groups, that the gradient stage trains."""
        return self.predictor.parameters()

    def forward(self, windows: Windows) -> Tensor:
        """The forecast distribution, as quantiles [series, origin, lead, level]."""
        return self.predictor.quantiles(windows)

    def training_step(self, windows: Windows) -> Tensor:
        loss = self.loss(windows)
        self.log("train/loss", loss, batch_size=1, on_step=False, on_epoch=True, sync_dist=True)
        return loss

    def validation_step(self, windows: Windows) -> None:
        self.log("validation/loss", self.loss(windows), batch_size=len(windows.origins), sync_dist=True)

    def transfer_batch_to_device(self, batch: Windows, device: torch.device, dataloader_idx: int) -> Windows:
        return batch.to(device)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.largest_gradient:
            nn.utils.clip_grad_norm_(self.parameters(), self.largest_gradient)

    def optimizer(self) -> torch.optim.Optimizer:
        # Under mixed precision, a fused step cannot be clipped.
        fused = self.device.type in ("cpu", "cuda") and not (self.trainer.gradient_clip_val or self.largest_gradient)
        parameters = self.refined_parameters()
        return torch.optim.AdamW(parameters, self.learning_rate, weight_decay=self.weight_decay, fused=fused)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = self.optimizer()
        total = max(int(self.trainer.estimated_stepping_batches), 1)
        warm_up = max(total // _WARM_UP_DIVISOR, 1)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / warm_up, 1) * max(1 - step / total, _FINAL_RATE_SHARE)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def masked_mean(losses: Tensor, target: Tensor) -> Tensor:
    """The mean of `losses` where the target is known."""
    known = ~target.isnan()
    return (losses * known).sum() / known.sum().clamp(min=1)


def steps(duration: Duration, data: WindowDataModule, name: str) -> int:
    """A model's duration setting, in the data's steps."""
    return to_steps(duration, data.step, f"model.{name}")
