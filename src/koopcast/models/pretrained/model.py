"""Fits `model=pretrained`."""

from typing import Any

from koopcast.models.datamodule import WindowDataModule
from koopcast.models.pretrained.fine_tuning import FineTuning
from koopcast.models.pretrained.predictor import PretrainedPredictor


class Pretrained(FineTuning):
    calibration_origins = 48  # few, since calibration only sets the paths' correlations; the network gives the band

    def build_around(self, data: WindowDataModule, context: int, network: dict[str, Any]) -> PretrainedPredictor:
        return PretrainedPredictor(data.shape, context, network, self.uses_rival)
