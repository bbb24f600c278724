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

_HOUR_EDGES = (0, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 23, 24, 28, 36, 48, 72, 144, 150, 156, 162, 168)
_BLOCKS_AHEAD = 12


class TabularPredictor(Predictor):
    """One learner for all series. It forecasts the load's departure from its usual day of the last week."""

    def __init__(self, shape: Shape, **settings: Any) -> None:
        super().__init__(shape, 7 * shape.day, **settings)
        edges = [1, 2, *(hours * shape.day // 24 for hours in _HOUR_EDGES)]
        self.basis: Tensor = nn.Buffer(block_means(edges, self.context), persistent=False)
        self.centre: Tensor = nn.Buffer(torch.zeros(0))
        self.scale: Tensor = nn.Buffer(torch.zeros(0))
        self.weights = nn.Parameter(torch.zeros(0, shape.horizon))

    def expanded(self, features: Tensor) -> Tensor:
        """What `weights` multiplies, from standardised features."""
        raise NotImplementedError

    def forward(self, windows: Windows) -> Tensor:
        features, anchor = self.features(windows)
        return anchor + self.expanded(self.standardised(features)) @ self.weights

    def standardised(self, features: Tensor) -> Tensor:
        return ((features - self.centre) / self.scale).clamp(-8, 8)

    def features(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """The features [series, origin, feature], and the usual day repeated over the horizon."""
        day, horizon = self.shape.day, windows.horizon
        histories, anchors = [], []
        for signal in windows.signals(self.context):
            past = repeat_through_gaps(signal, day)
            usual = past.unflatten(-1, (7, day)).mean(-2)
            histories.append((past - usual.repeat(1, 1, 7)) @ self.basis)
            anchors.append(usual[..., torch.arange(horizon, device=past.device) % day])
        calendar = windows.calendar(-day, horizon)
        flags = torch.stack([calendar.weekend, calendar.is_holiday], dim=-1)
        known = torch.cat([flags, windows.covariates(-day, horizon)], dim=-1).to(self.basis.dtype).mT.flatten(0, 1)
        pooled = [
            nn.functional.adaptive_avg_pool1d(*part)
            for part in ((known[..., :day], 3), (known[..., day:], _BLOCKS_AHEAD))
        ]
        known = torch.cat(pooled, dim=-1).view(*flags.shape[:2], -1)
        hour = harmonics(calendar.days[..., day], 2, self.basis.dtype)
        return torch.cat([*histories, known, hour], dim=-1), anchors[0]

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
        return (nn.functional.pad(features, (1, 0), value=4) @ self.hidden).tanh()


class SVRPredictor(TabularPredictor):
    """A Gaussian kernel expansion on the support vectors."""

    def __init__(self, shape: Shape, gamma: float) -> None:
        super().__init__(shape, gamma=gamma)
        self.gamma = gamma
        self.support: Tensor = nn.Buffer(torch.zeros(0, 0))

    def expanded(self, features: Tensor) -> Tensor:
        kernel = torch.exp(-self.gamma / features.shape[-1] * squared_distances(features, self.support))
        return nn.functional.pad(kernel, (1, 0), value=1)
