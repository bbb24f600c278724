"""Kernel Koopman forecasts, one model for each cluster of series."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import bridge, repeat_through_gaps
from koopcast.operators.kernel_koopman import KernelKoopman, evolve
from koopcast.operators.transient import TransientOperator


class ClusterModel(nn.Module):
    """Eigenfunctions as a real state, the matrix that evolves it, and the linear decoder."""

    def __init__(self, **koopman: Any) -> None:
        super().__init__()
        self.koopman = KernelKoopman(**koopman)
        empty = torch.zeros(0, dtype=torch.float64)
        self.residuals: Tensor = nn.Buffer(empty.clone())
        self.used: Tensor = nn.Buffer(empty.bool())  # which eigenfunctions make up the state
        self.mean: Tensor = nn.Buffer(empty.clone())
        self.evolution = nn.Parameter(empty.clone())
        self.decoder = nn.Parameter(empty.clone())

    def states(self, eigenfunctions: Tensor) -> Tensor:
        return torch.view_as_real(eigenfunctions[:, self.used]).flatten(1)

    def decode(self, states: Tensor) -> Tensor:
        return self.mean + states @ self.decoder


class KernelKoopmanPredictor(Predictor):
    """With `forced`, the transient operator carries forward what the modes leave of each series."""

    on_calendar = False

    def __init__(self, shape: Shape, clusters: list[list[int]], forced: bool, **koopman: Any) -> None:
        self.memory = 28 * shape.day if forced else 1
        super().__init__(shape, self.memory + koopman["delays"] - 1, clusters=clusters, forced=forced, **koopman)
        self.members, self.delays = clusters, koopman["delays"]
        self.models = nn.ModuleList(ClusterModel(**koopman) for _ in clusters)
        self.transient = TransientOperator(shape.series, shape.day, self.memory, shape.horizon) if forced else None
        self.embedding: Tensor = nn.Buffer(torch.zeros(shape.series, 3))  # PHATE coordinates

    def clusters(self) -> Iterator[tuple[list[int], ClusterModel]]:
        for members, model in zip(self.members, self.models, strict=True):
            assert isinstance(model, ClusterModel)
            yield members, model

    def forward(self, windows: Windows) -> Tensor:
        windows = windows.narrowed(self.context, 0)
        load, day = windows.panel.load, self.shape.day
        # Every origin gets a whole delay vector, padded with what its series usually does.
        lacking = max(self.delays - int(windows.origins.min()), 0)
        filled = nn.functional.pad(repeat_through_gaps(load, day), (lacking, 0))
        forecast = load.new_zeros(len(load), len(windows.origins), windows.horizon)
        left_over = torch.full_like(load, torch.nan)
        for members, model in self.clusters():
            states = model.states(model.koopman(filled[members].T))
            ahead = evolve(states[windows.origins + lacking - self.delays], model.evolution, windows.horizon)
            forecast[members] = model.decode(ahead).permute(2, 0, 1).to(load.dtype)
            left_over[members, -len(states) :] = load[members, -len(states) :] - model.decode(states).T.to(load.dtype)
        if self.transient is not None:
            forecast = forecast + self.transient(windows.gather(bridge(left_over, day), -self.memory, 0))
        return forecast

    def origins_at_once(self, windows: Windows) -> int:
        return max(super().origins_at_once(windows), 32)
