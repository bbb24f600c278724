"""The LSTM baseline."""

from typing import Any

from koopcast.errors import whole_number
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.networks.lstm_predictor import LSTMPredictor
from koopcast.models.networks.quantile_model import NetworkModel


class LSTM(NetworkModel):
    def __init__(self, layers: int, **network: Any) -> None:
        super().__init__(**network)
        self.layers = whole_number(layers, "model.layers")

    def build(self, data: WindowDataModule) -> LSTMPredictor:
        return LSTMPredictor(data.shape, *self.sizes(data), self.layers)
