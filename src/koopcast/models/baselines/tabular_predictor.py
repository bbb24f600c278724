"""Learners on a fixed row of features: linear, extreme learning machine, and support vector regression."""

from typing import Any

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.delay import block_means
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.harmonics import harmonics
from koopcast.operators.kernels import squared_distances

# The features hold the past load's means between these lags.
_HOUR_EDGES = (0, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 23, 24, 28, 36, 48, 72, 144, 150, 156, 162, 168)
# Each covariate and day-off flag enters as this many means over the last day, and this many over the horizon.
_BLOCKS_BEFORE = 3
_BLOCKS_AHEAD = 12
_LARGEST_FEATURE = 8  # in standard deviations
_BIAS_INPUT = 4  # the constant input whose random weights are the biases of the ELM's hidden units


class TabularPredictor(Predictor):
    """forecast = usual day + expanded(features) @ weights, with the same weights for all series.

    The usual day is the mean of the last seven days. A subclass supplies `expanded`.
    """

    def __init__(self, shape: Shape, **settings: Any) -> None:
        super().__init__(shape, 7 * shape.day, **settings)
        edges = [1, 2, *(hours * shape.day // 24 for hours in _HOUR_EDGES)]
        self.basis: Tensor = nn.Buffer(block_means(edges, self.context), persistent=False)
        self.centre: Tensor = nn.Buffer(torch.zeros(0))
        self.scale: Tensor = nn.Buffer(torch.zeros(0))
        self.weights = nn.Parameter(torch.zeros(0, shape.horizon))

    def expanded(self, features: Tensor) -> Tensor:
        """The columns [..., column] that `weights` multiplies, from standardised features [..., feature]."""
        raise NotImplementedError

    def forward(self, windows: Windows) -> Tensor:
        features, usual_day = self.features(windows)
        return usual_day + self.expanded(self.standardised(features)) @ self.weights

    def standardised(self, features: Tensor) -> Tensor:
        return ((features - self.centre) / self.scale).clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE)

    def features(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """The features [series, origin, feature], and the usual day repeated over the horizon."""
        day, horizon = self.shape.day, windows.horizon
        histories, usual_days = [], []
        for signal in windows.signals(self.context):
            past = repeat_through_gaps(signal, day)
            usual = past.unflatten(-1, (7, day)).mean(-2)
            histories.append((past - usual.repeat(1, 1, 7)) @ self.basis)
            usual_days.append(usual[..., torch.arange(horizon, device=past.device) % day])
        calendar = windows.calendar(-day, horizon)
        flags = torch.stack([calendar.weekend, calendar.is_holiday], dim=-1)
        known_inputs = (
            torch.cat([flags, windows.covariates(-day, horizon)], dim=-1).to(self.basis.dtype).mT.flatten(0, 1)
        )
        pooled = [
            nn.functional.adaptive_avg_pool1d(known_inputs[..., :day], _BLOCKS_BEFORE),
            nn.functional.adaptive_avg_pool1d(known_inputs[..., day:], _BLOCKS_AHEAD),
        ]
        known_inputs = torch.cat(pooled, dim=-1).view(*flags.shape[:2], -1)
        hour = harmonics(calendar.days[..., day], 2, self.basis.dtype)
        return torch.cat([*histories, known_inputs, hour], dim=-1), usual_days[0]

    def origins_at_once(self, windows: Windows) -> int:
        return super().origins_at_once(windows) // 4


class LinearPredictor(TabularPredictor):
    def expanded(self, features: Tensor) -> Tensor:
        return nn.functional.pad(features, (1, 0), value=1)


class ELMPredictor(TabularPredictor):
    """One hidden layer with fixed random weights (Huang et al., 2006)."""

    def __init__(self, shape: Shape, hidden: int) -> None:
        super().__init__(shape, hidden=hidden)
        self.hidden: Tensor = nn.Buffer(torch.zeros(0, hidden))

    def expanded(self, features: Tensor) -> Tensor:
        return (nn.functional.pad(features, (1, 0), value=_BIAS_INPUT) @ self.hidden).tanh()


class SVRPredictor(TabularPredictor):
    """A Gaussian kernel expansion on the support vectors."""

    def __init__(self, shape: Shape, gamma: float) -> None:
        super().__init__(shape, gamma=gamma)
        self.gamma = gamma
        self.support: Tensor = nn.Buffer(torch.zeros(0, 0))

    def expanded(self, features: Tensor) -> Tensor:
        kernel = torch.exp(-self.gamma / features.shape[-1] * squared_distances(features, self.support))
        return nn.functional.pad(kernel, (1, 0), value=1)
