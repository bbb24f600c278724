"""What a model in another package builds on. See docs/adding-a-model.md."""

from koopcast.data.panel import Shape, Windows
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model
from koopcast.models.predictor import Predictor

__all__ = ["Model", "Predictor", "Shape", "WindowDataModule", "Windows"]
