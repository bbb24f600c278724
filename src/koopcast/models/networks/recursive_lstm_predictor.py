"""A plain LSTM that forecasts one step ahead, and reads its own forecasts to reach further steps."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import repeat_through_gaps


class _Network(nn.Module):
    def __init__(self, size: int, hidden: int, layers: int, dropout: float) -> None:
        super().__init__()
        self.lstm = nn.LSTM(size, hidden, layers, batch_first=True, dropout=dropout if layers > 1 else 0)
        self.output = nn.Sequential(nn.Dropout(dropout), nn.Linear(hidden, size))

    def forward(self, past: Tensor, horizon: int) -> Tensor:
        """The forecast [window, lead, size] from the past [window, time, size], for `size` series at once."""
        ahead, state = [past], None
        for _ in range(horizon):
            hidden, state = self.lstm(ahead[-1], state)
            ahead.append(self.output(hidden[:, -1:]))
        return torch.cat(ahead[1:], dim=1)


class RecursiveLSTMPredictor(Predictor):
    """Without `clusters`, all series share one univariate network. With them, each cluster has a multivariate one."""

    def __init__(
        self, shape: Shape, context: int, hidden: int, layers: int, dropout: float, clusters: list[list[int]] | None
    ) -> None:
        super().__init__(
            shape, context, context=context, hidden=hidden, layers=layers, dropout=dropout, clusters=clusters
        )
        self.clusters = clusters
        self.networks = nn.ModuleList(_Network(len(members), hidden, layers, dropout) for members in clusters or [[0]])

    def forward(self, windows: Windows) -> Tensor:
        past = repeat_through_gaps(windows.past(self.context), self.shape.day)
        forecast = past.new_empty(*past.shape[:2], windows.horizon)
        for network, members, inputs in self.inputs(past):
            ahead = network(inputs, windows.horizon)
            forecast[members] = ahead.permute(2, 0, 1) if self.clusters else ahead.view_as(forecast)
        return forecast

    def inputs(self, load: Tensor) -> Iterator[tuple[_Network, list[int] | slice, Tensor]]:
        """Yields each network, the rows of its series, and their load as [window, time, size]."""
        for index, network in enumerate(self.networks):
            assert isinstance(network, _Network)
            if self.clusters:
                yield network, self.clusters[index], load[self.clusters[index]].permute(1, 2, 0)
            else:
                yield network, slice(None), load.flatten(0, 1)[..., None]

    def origins_at_once(self, windows: Windows) -> int:
        return super().origins_at_once(windows) // 16
