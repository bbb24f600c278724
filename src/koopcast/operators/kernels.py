"""The variable-bandwidth Markov kernel that both the Koopman modes and PHATE are built on."""

import math

import torch
from torch import Tensor, nn

_SCALE_NEIGHBOURS = 8


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """[..., n, coordinate] and [..., m, coordinate] to [..., n, m]."""
    lengths = left.square().sum(-1)[..., None] + right.square().sum(-1)[..., None, :]
    return (lengths - 2 * left @ right.mT).clamp(min=0)


def delay_distances(left: Tensor, right: Tensor, delays: int) -> Tensor:
    """Mean squared distances between the delay vectors of two [..., time, coordinate] signals.

    They are sums along the diagonals of the one-step distances, taken by doubling, so the embedding is never
    built. Entry [i, j] compares the vectors that end at steps i + delays - 1 and j + delays - 1.
    """
    sums, width, taken = squared_distances(left, right), 1, 0
    rows, columns = sums.shape[-2] - delays + 1, sums.shape[-1] - delays + 1
    total = sums.new_zeros(())
    while width <= delays:
        if delays & width:
            total = total + sums[..., taken : taken + rows, taken : taken + columns]
            taken += width
        if 2 * width <= delays:
            sums = sums[..., :-width, :-width] + sums[..., width:, width:]
        width *= 2
    return total / delays


class MarkovKernel(nn.Module):
    """K = exp(-d^2 / (bandwidth scale(x) scale(y))) between near neighbours, normalised to a Markov matrix.

    A point's scale is its RMS distance to its nearest neighbours (Berry and Harlim, 2016). Two points are
    linked if either is among the other's `neighbours` nearest.
    """

    def __init__(self, neighbours: int) -> None:
        super().__init__()
        self.neighbours = neighbours
        self.log_bandwidth = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.floor: Tensor = nn.Buffer(torch.zeros((), dtype=torch.float64))
        self.scales: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.float64))
        self.radii: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.float64))
        self.densities: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.float64))

    def forward(self, distances: Tensor) -> Tensor:
        """Rows of the Markov matrix, from squared distances [any point, fitted point]."""
        exponents = self._exponents(distances, *self._neighbourhoods(distances))
        return torch.softmax(-exponents / self.log_bandwidth.exp() - 0.5 * self.densities.log(), dim=-1)

    @torch.no_grad()
    def fit(self, distances: Tensor) -> tuple[Tensor, Tensor]:
        """Tunes the kernel. Returns the Markov matrix's symmetric form S, and w with P = diag(w) S diag(1 / w)."""
        self.floor = 1e-6 * distances.mean() + 1e-12  # exact repeats must not shrink a scale to zero
        self.scales, self.radii = self._neighbourhoods(distances)
        exponents = self._exponents(distances, self.scales, self.radii)
        self.log_bandwidth.fill_(_steepest_log_bandwidth(exponents))
        kernel = torch.exp(-exponents / self.log_bandwidth.exp())
        self.densities = kernel.sum(1)
        kernel *= self.densities.rsqrt()[:, None] * self.densities.rsqrt()
        weights = kernel.sum(1).rsqrt()
        return kernel * weights[:, None] * weights, weights

    def _neighbourhoods(self, distances: Tensor) -> tuple[Tensor, Tensor]:
        count = distances.shape[-1]
        nearest = distances.topk(min(_SCALE_NEIGHBOURS, self.neighbours, count), largest=False).values
        radii = distances.detach().kthvalue(min(self.neighbours, count)).values
        # The slack keeps a fitted point's links the same when its distances are computed again.
        return (nearest.mean(-1) + self.floor).sqrt(), radii * (1 + 1e-7) + self.floor

    def _exponents(self, distances: Tensor, scales: Tensor, radii: Tensor) -> Tensor:
        linked = distances <= torch.maximum(radii[..., None], self.radii)
        return torch.where(linked, distances / (scales[..., None] * self.scales), 1e30)


def _steepest_log_bandwidth(exponents: Tensor) -> float:
    """Where the kernel's sum grows fastest with the bandwidth, on log-log axes."""
    sample = exponents[:: max(len(exponents) // 64, 1)].flatten()
    sample = sample[sample < 1e30]
    candidates = torch.arange(-3, 6, 0.5, dtype=sample.dtype, device=sample.device) * math.log(2)
    scaled = (sample / candidates.exp()[:, None]).clamp(max=80)
    weights = torch.exp(-scaled)
    return float(candidates[((weights * scaled).sum(1) / weights.sum(1)).argmax()])
