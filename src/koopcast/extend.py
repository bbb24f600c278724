"""What a model in another package builds on. See docs/adding-a-model.md."""

from koopcast.data.datamodule import WindowDataModule
from koopcast.data.panel import Shape, Windows
from koopcast.models.base import Model
from koopcast.predictors.base import Predictor

__all__ = ["Model", "Predictor", "Shape", "WindowDataModule", "Windows"]
