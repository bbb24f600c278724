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
from koopcast.models.pretrained.context import Context
from koopcast.models.pretrained.leads import first_lead_day, training_leads
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.models.pretrained.own_network import OwnNetwork
from koopcast.models.pretrained.weights import load_network

_DAYS_TO_FINE_TUNE = 110  # the shortest training span; on less, fine-tuning learns the noise
# Fine-tuning leaves out the end of the history, for the online state to start from. The longer of these two applies.
_HELD_OUT_DAYS = 56
_HELD_OUT_HORIZONS = 8
_LARGE_PANEL_SHARE = 0.25  # of that span; a large panel gets its evidence from its many series
_VALIDATION_WINDOWS = 256
_RATE_SHARE = 0.1  # the pretrained weights learn at this share of `learning_rate`, so that they forget little
_FINE_TUNING_SETTINGS = ("batches_per_epoch", "batch_size", "learning_rate", "weight_decay", "patience")
_CHANCE_DIFFERENCE = 0.03  # tuning is kept unless worse by this share, since a few held-out weeks can mislead


class FineTuning(Model):
    predictor: LearningPredictor
    largest_gradient = 1.0
    resamples_on_off_loads = True
    converts_weather = True
    can_use_rival = True
    retired_settings = ("hidden",)

    def __init__(
        self,
        context: Duration,
        hidden: int = 32,
        weights: str | None = None,
        epochs: int | None = None,
        **training: Any,
    ) -> None:
        super().__init__(epochs=0 if epochs is None else epochs, **training)
        whole_number(hidden, "model.hidden")
        self.context, self.weights, self.chooses_epochs = context, weights, epochs is None
        self.least_improvement = -_CHANCE_DIFFERENCE

    def build_around(self, data: WindowDataModule, context: int, network: dict[str, Any]) -> LearningPredictor:
        """Builds the predictor. `network` holds the keyword arguments of its `OwnNetwork`, which is named `tuned`."""
        raise NotImplementedError

    def usual_epochs(self, data: WindowDataModule) -> int:
        """The epochs of fine-tuning, where `model.epochs` is null."""
        return 0

    @property
    def tuned(self) -> OwnNetwork:
        network = self.predictor.tuned
        assert isinstance(network, OwnNetwork)
        return network

    def start(self, data: WindowDataModule) -> None:
        shape, pretrained = data.shape, load_network(self.weights, "model.weights")
        self.train_steps = self.first_held_out(data)
        if self.chooses_epochs:
            self.epochs = self.usual_epochs(data)
        if not self.epochs:
            self.unused_settings = _FINE_TUNING_SETTINGS
            self.unused_because = "without fine-tuning, which model.epochs=3 turns on"
        elif self.train_steps < _DAYS_TO_FINE_TUNE * shape.day:
            self.epochs, self.unused_settings = 0, ("epochs", *_FINE_TUNING_SETTINGS)
            self.unused_because = "on a history that is too short for fine-tuning"
        longest_context = max(shape.history, (PAST_DAYS - 1) * shape.day)
        context = max(min(steps(self.context, data, "context"), longest_context), 2 * shape.day)
        self.predictor = self.build_around(data, context, {"sizes": pretrained.sizes})
        self.predictor.requires_grad_(False).begin_learning(data.panel, self.train_steps)
        self.tuned.requires_grad_(True).network.load_state_dict(pretrained.state_dict())
        scaler, has_sun = data.scaler, bool(data.calendar.sun)
        self.tuned.roles.assign(data.conversions, scaler.covariate_mean, scaler.covariate_deviation, has_sun)

    def first_held_out(self, data: WindowDataModule) -> int:
        shape = data.shape
        held_out = max(_HELD_OUT_DAYS * shape.day, _HELD_OUT_HORIZONS * shape.horizon)
        return max(data.train_steps, shape.history - int(held_out * (_LARGE_PANEL_SHARE if shape.is_large else 1)))

    def gradient_data(self, data: WindowDataModule) -> WindowDataModule:
        if not self.epochs:
            return data
        with torch.no_grad():
            return data.split_at(self.train_steps, self.predictor.prepared(data.panel), _VALIDATION_WINDOWS)

    def loss(self, windows: Windows) -> Tensor:
        day = windows.panel.day
        first_day = first_lead_day(windows.horizon // day) if self.training else 0
        days = LocalDays(windows, training_leads(windows.origins, day, first_day, windows.horizon))
        history = NetworkInput.of(days, days.past(windows.panel.load, PAST_DAYS))
        unit = Context.level_and_unit(history)[1][:, None]
        return self.tuned(days).loss(days.at_targets(windows.panel.load, torch.nan), unit)

    def refined_parameters(self) -> Iterable[Any]:
        return [{"params": self.tuned.parameters(), "lr": _RATE_SHARE * self.learning_rate}]
