"""Training that the neural baselines share."""

from typing import Any

import torch
from torch import Tensor

from koopcast.config.durations import Duration
from koopcast.data.panel import Windows
from koopcast.errors import KoopcastError, whole_number
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model, masked_mean, steps
from koopcast.uncertainty.levels import pinball


class NetworkModel(Model):
    """Minimises the pinball loss, with early stopping."""

    def __init__(self, context: Duration, patch: Duration, hidden: int, **training: Any) -> None:
        super().__init__(**training)
        self.context, self.patch = context, patch
        self.hidden = whole_number(hidden, "model.hidden")

    def sizes(self, data: WindowDataModule) -> tuple[int, int, int]:
        context, patch = steps(self.context, data, "context"), steps(self.patch, data, "patch")
        if patch > context:
            raise KoopcastError(f"model.patch={self.patch} must not be longer than model.context={self.context}.")
        return context, patch, self.hidden

    def loss(self, windows: Windows) -> Tensor:
        target = windows.target()
        # Near leads are few and hold most of what can be learned, so they count more.
        weight = 1 + 6 * torch.exp(-torch.arange(windows.horizon, device=target.device) / windows.panel.day)
        return masked_mean(pinball(self(windows), target.nan_to_num()) * weight / weight.mean(), target)
