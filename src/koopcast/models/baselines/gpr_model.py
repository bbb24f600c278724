"""Fits the periodic Gaussian process baseline. Lightning maximises its marginal likelihood."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from koopcast.config.durations import Duration
from koopcast.data.panel import Windows
from koopcast.models.baselines.gpr_predictor import PeriodicGPPredictor
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model, steps

_ORIGINS_PER_BATCH = 4  # windows overlap almost completely, so a few from each batch are enough


class PeriodicGP(Model):
    predictor: PeriodicGPPredictor
    calibration_origins = 200

    def __init__(self, period: Duration, window: Duration, **training: Any) -> None:
        super().__init__(batch_size=8, weight_decay=0, **training)
        self.period, self.window = period, window

    def build(self, data: WindowDataModule) -> PeriodicGPPredictor:
        period = steps(self.period, data, "period")
        return PeriodicGPPredictor(data.shape, period, max(steps(self.window, data, "window") // period, 1))

    def loss(self, windows: Windows) -> Tensor:
        return self.predictor.marginal_loss(replace(windows, origins=windows.origins[-_ORIGINS_PER_BATCH:]))
