"""What a model in another package builds on. See docs/adding-a-model.md."""

from koopcast.data.datamodule import WindowDataModule
from koopcast.data.panel import Shape, Windows
from koopcast.models.model import Model
from koopcast.models.predictor import Predictor

__all__ = ["Model", "Predictor", "Shape", "WindowDataModule", "Windows"]
