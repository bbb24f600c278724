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

_TRANSIENT_CONTEXT_DAYS = 28  # how much of the past the transient operator reads


class ClusterModel(nn.Module):
    """The linear model of one cluster of series.

        state[t + 1] = state[t] @ evolution
        load[t] = mean + state[t] @ decoder

    The state holds the real and imaginary parts of the eigenfunctions that are used.
    """

    def __init__(self, **koopman: Any) -> None:
        super().__init__()
        self.koopman = KernelKoopman(**koopman)
        empty = torch.zeros(0, dtype=torch.float64)
        self.residuals: Tensor = nn.Buffer(empty.clone())  # each eigenfunction's ResDMD residual
        self.used: Tensor = nn.Buffer(empty.bool())  # which eigenfunctions make up the state
        self.mean: Tensor = nn.Buffer(empty.clone())  # [series]
        self.evolution = nn.Parameter(empty.clone())  # [state, state]
        self.decoder = nn.Parameter(empty.clone())  # [state, series]

    def states(self, eigenfunctions: Tensor) -> Tensor:
        """The real states [time, state], from the complex values [time, eigenfunction]."""
        return torch.view_as_real(eigenfunctions[:, self.used]).flatten(1)

    def decode(self, states: Tensor) -> Tensor:
        """The scaled load [..., series] that `states` [..., state] stand for."""
        return self.mean + states @ self.decoder


class KernelKoopmanPredictor(Predictor):
    """Evolves each cluster's state. With `forced`, the transient operator forecasts what the modes do not explain."""

    on_calendar = False

    def __init__(self, shape: Shape, clusters: list[list[int]], forced: bool, **koopman: Any) -> None:
        self.memory = _TRANSIENT_CONTEXT_DAYS * shape.day if forced else 1
        super().__init__(shape, self.memory + koopman["delays"] - 1, clusters=clusters, forced=forced, **koopman)
        self.members, self.delays = clusters, koopman["delays"]
        self.models = nn.ModuleList(ClusterModel(**koopman) for _ in clusters)
        self.transient = TransientOperator(shape.series, shape.day, self.memory, shape.horizon) if forced else None
        self.embedding: Tensor = nn.Buffer(torch.zeros(shape.series, 3))  # PHATE coordinates

    def clusters(self) -> Iterator[tuple[list[int], ClusterModel]]:
        """Yields the rows of each cluster's series, and the cluster's model."""
        for members, model in zip(self.members, self.models, strict=True):
            assert isinstance(model, ClusterModel)
            yield members, model

    def forward(self, windows: Windows) -> Tensor:
        windows = windows.narrowed(self.context, 0)
        load, day = windows.panel.load, self.shape.day
        # An early origin may lack a whole delay vector, so the start is padded with zero, the scaled load's centre.
        padding = max(self.delays - int(windows.origins.min()), 0)
        filled = nn.functional.pad(repeat_through_gaps(load, day), (padding, 0))
        forecast = load.new_zeros(len(load), len(windows.origins), windows.horizon)
        unexplained = torch.full_like(load, torch.nan)
        for members, model in self.clusters():
            states = model.states(model.koopman(filled[members].T))
            ahead = evolve(states[windows.origins + padding - self.delays], model.evolution, windows.horizon)
            forecast[members] = model.decode(ahead).permute(2, 0, 1).to(load.dtype)
            unexplained[members, -len(states) :] = load[members, -len(states) :] - model.decode(states).T.to(load.dtype)
        if self.transient is not None:
            forecast = forecast + self.transient(windows.gather(bridge(unexplained, day), -self.memory, 0))
        return forecast

    def origins_at_once(self, windows: Windows) -> int:
        return max(super().origins_at_once(windows), 32)
