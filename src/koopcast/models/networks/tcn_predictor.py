"""A temporal convolutional encoder."""

from torch import Tensor, nn

from koopcast.data.panel import Shape
from koopcast.models.networks.quantile_predictor import QuantileNetwork

_KERNEL_SIZE = 3


class TCNPredictor(QuantileNetwork):
    """Residual causal convolutions whose dilation doubles until they span the context.

    Only the last position's output is used. So each layer keeps every second position instead of dilating, which
    computes the same function with a fraction of the work.
    """

    def __init__(self, shape: Shape, context: int, patch: int, hidden: int) -> None:
        super().__init__(shape, context, patch, hidden)
        self.embedding = nn.Linear(self.token_size, hidden)
        depth = max((context // patch).bit_length() - 1, 1)
        self.convolutions = nn.ModuleList(nn.Conv1d(hidden, hidden, _KERNEL_SIZE, stride=2) for _ in range(depth))
        self.summary = nn.Linear(hidden, hidden)

    def encode(self, tokens: Tensor) -> Tensor:
        signal = self.embedding(tokens).mT
        for convolution in self.convolutions:
            # Pad and slice so that the last position is always among those that are kept.
            odd = signal.shape[-1] % 2
            padded = nn.functional.pad(signal, (_KERNEL_SIZE - 2 + odd, 0))
            signal = signal[..., 1 - odd :: 2] + nn.functional.gelu(convolution(padded))
        return self.summary(signal[..., -1])
