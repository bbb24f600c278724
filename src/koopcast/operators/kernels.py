"""The variable-bandwidth Markov kernel that both the Koopman modes and PHATE are built on."""

import math

import torch
from torch import Tensor, nn

_SCALE_NEIGHBOURS = 8  # a point's scale is its RMS distance to this many nearest neighbours
_UNLINKED = 1e30  # the exponent for two points that are not neighbours, which makes their kernel value zero
_BANDWIDTH_SAMPLE_ROWS = 64  # the bandwidth is chosen on about this many rows of the kernel


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """[..., n, coordinate] and [..., m, coordinate] to [..., n, m]."""
    lengths = left.square().sum(-1)[..., None] + right.square().sum(-1)[..., None, :]
    return (lengths - 2 * left @ right.mT).clamp(min=0)


def delay_distances(left: Tensor, right: Tensor, delays: int) -> Tensor:
    """Mean squared distances between the delay vectors of two [..., time, coordinate] signals.

    Each is a sum along a diagonal of the one-step distances. The sums are built from runs of 1, 2, 4 ... steps, so
    the delay vectors are never formed. Entry [i, j] compares the vectors that end at steps i + delays - 1 and
    j + delays - 1.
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
    linked if either is among the other's `neighbours` nearest points.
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
        """Tunes the kernel on squared distances [point, point].

        Returns a symmetric matrix S and weights w, such that the Markov matrix is diag(w) S diag(1 / w).
        """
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
        """Each point's scale, and the squared distance within which its neighbours lie."""
        count = distances.shape[-1]
        nearest = distances.topk(min(_SCALE_NEIGHBOURS, self.neighbours, count), largest=False).values
        radii = distances.detach().kthvalue(min(self.neighbours, count)).values
        # The radius gets a small margin, so that rounding cannot change a fitted point's links in a later call.
        return (nearest.mean(-1) + self.floor).sqrt(), radii * (1 + 1e-7) + self.floor

    def _exponents(self, distances: Tensor, scales: Tensor, radii: Tensor) -> Tensor:
        """d^2 / (scale(x) scale(y)) for each pair of linked points, and `_UNLINKED` for the other pairs."""
        linked = distances <= torch.maximum(radii[..., None], self.radii)
        return torch.where(linked, distances / (scales[..., None] * self.scales), _UNLINKED)


def _steepest_log_bandwidth(exponents: Tensor) -> float:
    """The log of the bandwidth at which the kernel's sum grows fastest, on log-log axes."""
    sample = exponents[:: max(len(exponents) // _BANDWIDTH_SAMPLE_ROWS, 1)].flatten()
    sample = sample[sample < _UNLINKED]
    candidates = torch.arange(-3, 6, 0.5, dtype=sample.dtype, device=sample.device) * math.log(2)
    scaled = (sample / candidates.exp()[:, None]).clamp(max=80)
    weights = torch.exp(-scaled)
    slopes = (weights * scaled).sum(1) / weights.sum(1)
    return float(candidates[slopes.argmax()])
