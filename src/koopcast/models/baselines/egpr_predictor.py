"""Ensemble Gaussian process regression, whose mean and covariance are estimated from recent stretches of load."""

import torch
from torch import Tensor

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import repeat_through_gaps


class EnsembleGPPredictor(Predictor):
    """Forecasts each block of `block` steps as its Gaussian conditional mean, given the block before.

    A snapshot is two consecutive blocks, and one starts every `stride` steps of the last `window` steps. A horizon
    longer than one block is forecast from the blocks that are already forecast.
    """

    def __init__(self, shape: Shape, window: int, block: int, stride: int) -> None:
        count = (window - 2 * block) // stride + 1
        super().__init__(shape, 2 * block + (count - 1) * stride, window=window, block=block, stride=stride)
        self.block, self.stride = block, stride

    def forward(self, windows: Windows) -> Tensor:
        raw = windows.past(self.context)
        past = repeat_through_gaps(raw, self.shape.day).double()
        snapshots = past.unfold(-1, 2 * self.block, self.stride)
        mean = snapshots.mean(-2, keepdim=True)
        centred, count = snapshots - mean, snapshots.shape[-2]
        shrinkage, variance = shrinkage_intensity(centred)
        first_blocks, second_blocks = centred.split(self.block, dim=-1)
        # The shrunk covariance is low rank plus a diagonal, so the solve is over snapshots, not over steps.
        ridge = count * shrinkage * variance / (1 - shrinkage).clamp(min=1e-9) + 1e-9
        gram = first_blocks @ first_blocks.mT + ridge[..., None, None] * torch.eye(count, device=past.device)
        blocks = [past[..., None, -self.block :]]
        while (len(blocks) - 1) * self.block < windows.horizon:
            weights = torch.linalg.solve(gram, first_blocks @ (blocks[-1] - mean[..., : self.block]).mT)
            blocks.append(mean[..., self.block :] + weights.mT @ second_blocks)
        return torch.cat(blocks[1:], dim=-1)[..., 0, : windows.horizon].to(raw.dtype)

    def origins_at_once(self, windows: Windows) -> int:
        return super().origins_at_once(windows) // 16


def shrinkage_intensity(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Rao-Blackwell Ledoit-Wolf shrinkage (Chen et al., 2010) for the covariance of `centred` [..., snapshot, step].

    Returns s and v, such that the shrunk covariance is (1 - s) * sample covariance + s * v * identity.
    """
    count, size = centred.shape[-2:]
    gram = centred @ centred.mT / count
    trace, trace_of_square = gram.diagonal(dim1=-2, dim2=-1).sum(-1), gram.square().sum((-2, -1))
    unevenness = ((count + 2) * (trace_of_square - trace.square() / size)).clamp(min=1e-30)
    shrinkage = ((count - 2) / count * trace_of_square + trace.square()) / unevenness
    return shrinkage.clamp(0, 1), trace / size
