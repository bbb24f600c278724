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

# Near leads are few, but hold most of what can be learned. So the first lead has this much extra weight in the loss,
# which fades with a time constant of one day.
_NEAR_LEAD_WEIGHT = 6


class NetworkModel(Model):
    """Minimises the pinball loss, with early stopping."""

    def __init__(self, context: Duration, patch: Duration, hidden: int, **training: Any) -> None:
        super().__init__(**training)
        self.context, self.patch = context, patch
        self.hidden = whole_number(hidden, "model.hidden")

    def sizes(self, data: WindowDataModule) -> tuple[int, int, int]:
        """The context and the patch in steps, and the number of hidden units."""
        context, patch = steps(self.context, data, "context"), steps(self.patch, data, "patch")
        if patch > context:
            raise KoopcastError(f"model.patch={self.patch} must not be longer than model.context={self.context}.")
        return context, patch, self.hidden

    def loss(self, windows: Windows) -> Tensor:
        target = windows.target()
        leads = torch.arange(windows.horizon, device=target.device)
        weight = 1 + _NEAR_LEAD_WEIGHT * torch.exp(-leads / windows.panel.day)
        return masked_mean(pinball(self(windows), target.nan_to_num()) * weight / weight.mean(), target)
