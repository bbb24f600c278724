"""An LSTM encoder."""

from torch import Tensor, nn

from koopcast.data.panel import Shape
from koopcast.models.networks.quantile_predictor import QuantileNetwork


class LSTMPredictor(QuantileNetwork):
    def __init__(self, shape: Shape, context: int, patch: int, hidden: int, layers: int) -> None:
        super().__init__(shape, context, patch, hidden, layers=layers)
        self.lstm = nn.LSTM(self.token_size, hidden, layers, batch_first=True)
        self.summary = nn.Linear(hidden, hidden)

    def encode(self, tokens: Tensor) -> Tensor:
        return self.summary(self.lstm(tokens)[0][:, -1])
