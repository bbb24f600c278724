"""The part of a fit that loads the pretrained network, and fine-tunes it where the history is long enough."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from koopcast.config.durations import Duration
from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Windows
from koopcast.errors import whole_number
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.learning_predictor import LearningPredictor
from koopcast.models.model import Model, steps
from koopcast.models.pretrained.leads import first_lead_day, training_leads
from koopcast.models.pretrained.network_input import PAST_DAYS
from koopcast.models.pretrained.tuned_network import TunedNetwork
from koopcast.models.pretrained.weights import load_network

_DAYS_TO_FINE_TUNE = 110  # the shortest training span; on less, fine-tuning learns the noise
# Fine-tuning leaves out the end of the history, for the online state to start from. The longer of these two applies.
_HELD_OUT_DAYS = 56
_HELD_OUT_HORIZONS = 8
_VALIDATION_WINDOWS = 256
_PRETRAINED_RATE = 0.1  # the pretrained weights learn at this share of the adapter's learning rate
_FINE_TUNING_SETTINGS = (
    "hidden",
    "epochs",
    "batches_per_epoch",
    "batch_size",
    "learning_rate",
    "weight_decay",
    "patience",
)
_CHANCE_DIFFERENCE = 0.03  # tuning is kept unless worse by this share, since a few held-out weeks can mislead


class FineTuning(Model):
    predictor: LearningPredictor
    largest_gradient = 1.0
    resamples_on_off_loads = True

    def __init__(self, context: Duration, hidden: int, weights: str | None = None, **training: Any) -> None:
        super().__init__(**training)
        self.context, self.weights, self.hidden = context, weights, whole_number(hidden, "model.hidden")
        self.least_improvement = -_CHANCE_DIFFERENCE

    def build_around(self, data: WindowDataModule, context: int, network: dict[str, Any]) -> LearningPredictor:
        """Builds the predictor. `network` holds the keyword arguments of its `TunedNetwork`, which is named `tuned`."""
        raise NotImplementedError

    @property
    def tuned(self) -> TunedNetwork:
        network = self.predictor.tuned
        assert isinstance(network, TunedNetwork)
        return network

    def start(self, data: WindowDataModule) -> None:
        shape, pretrained = data.shape, load_network(self.weights, "model.weights")
        self.train_steps = self.first_held_out(data)
        if self.epochs and self.train_steps < _DAYS_TO_FINE_TUNE * shape.day:
            self.epochs, self.unused_settings = 0, _FINE_TUNING_SETTINGS
            self.unused_because = "on a history that is too short for fine-tuning"
        seasonal = data.panel.span(0, self.train_steps).covers_seasons
        network = {"sizes": pretrained.sizes, "hidden": self.hidden if self.epochs else 0, "seasonal": seasonal}
        longest_context = max(shape.history, (PAST_DAYS - 1) * shape.day)
        context = max(min(steps(self.context, data, "context"), longest_context), 2 * shape.day)
        self.predictor = self.build_around(data, context, network)
        self.predictor.requires_grad_(False).begin_learning(data.panel, self.train_steps)
        self.tuned.requires_grad_(True).network.load_state_dict(pretrained.state_dict())

    def first_held_out(self, data: WindowDataModule) -> int:
        shape = data.shape
        held_out = max(_HELD_OUT_DAYS * shape.day, _HELD_OUT_HORIZONS * shape.horizon)
        return max(data.train_steps, shape.history - held_out)

    def gradient_data(self, data: WindowDataModule) -> WindowDataModule:
        if not self.epochs:
            return data
        with torch.no_grad():
            return data.split_at(self.train_steps, self.predictor.prepared(data.panel), _VALIDATION_WINDOWS)

    def loss(self, windows: Windows) -> Tensor:
        day = windows.panel.day
        first_day = first_lead_day(windows.horizon // day) if self.training else 0
        days = LocalDays(windows, training_leads(windows.origins, day, first_day, windows.horizon))
        return self.tuned(days).loss(days.at_targets(windows.panel.load, torch.nan))

    def refined_parameters(self) -> Iterable[Any]:
        assert self.tuned.adapter is not None
        return [
            {"params": self.tuned.adapter.parameters()},
            {"params": self.tuned.network.parameters(), "lr": _PRETRAINED_RATE * self.learning_rate},
        ]
