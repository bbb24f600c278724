"""Trains the LSTM baselines of Dylewsky et al. and Tavasoli et al., one step ahead on squared error."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from koopcast.config.durations import Duration
from koopcast.data.panel import Windows
from koopcast.errors import real_number, whole_number
from koopcast.models.clustering import clustered
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model, masked_mean, steps
from koopcast.models.networks.recursive_lstm_predictor import RecursiveLSTMPredictor
from koopcast.operators.filters import repeat_through_gaps


class RecursiveLSTM(Model):
    predictor: RecursiveLSTMPredictor
    calibration_origins = 32

    def __init__(
        self, context: Duration, hidden: int, layers: int, dropout: float, clusters: int | str | None, **training: Any
    ) -> None:
        super().__init__(**training)
        self.context, self.clusters = context, clusters
        self.dropout = real_number(dropout, "model.dropout", below=1)
        self.hidden, self.layers = whole_number(hidden, "model.hidden"), whole_number(layers, "model.layers")

    def build(self, data: WindowDataModule) -> RecursiveLSTMPredictor:
        context = steps(self.context, data, "context")
        members = None if self.clusters is None else clustered(data.train_panel, self.clusters)[1]
        return RecursiveLSTMPredictor(data.shape, context, self.hidden, self.layers, self.dropout, members)

    def loss(self, windows: Windows) -> Tensor:
        if self.predictor.clusters:
            windows = replace(windows, series=torch.arange(self.predictor.shape.series, device=self.device))
        span = self.predictor.context
        load = windows.gather(windows.panel.load, -span // 2, span, torch.nan)
        filled_groups = self.predictor.inputs(repeat_through_gaps(load, windows.panel.day))
        measured_groups = self.predictor.inputs(load)
        losses = []
        for (network, _, inputs), (_, _, actual) in zip(filled_groups, measured_groups, strict=True):
            # Only steps from the origin on are targets. The earlier steps warm up the LSTM's state.
            hidden, _ = network.lstm(inputs[:, :-1])
            expected, target = network.output(hidden[:, -span:]), actual[:, -span:]
            losses.append(masked_mean((expected - target.nan_to_num()).square(), target))
        return torch.stack(losses).mean()
