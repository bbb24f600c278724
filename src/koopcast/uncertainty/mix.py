"""Weights for several forecasts of the same load, which follow their recent errors."""

import torch
from torch import Tensor, nn

from koopcast.uncertainty.recent_errors import KNOT_HOURS, ErrorBatch, knot_shares

# A long memory finds small, steady gains. A short one drops a forecast that has gone wrong.
_HALF_LIFE_DAYS = (30, 3)
_SHARPNESS = 3.0  # a blend whose error is larger by a share s, on d days, is exp(-this s d) times as likely
_PANEL_SHARE = 0.4  # of the evidence for a series, which is noisy by itself
_NEXT_KNOT_SHARE = 0.5  # of a knot's evidence that counts for its neighbours, since that for long leads comes late
_LARGEST_ERROR = 8  # in expected sizes. Where every blend misses by more, the row is scaled down to this.


class Mix(nn.Module):
    """Exponential weights over a set of blends, under absolute error.

    Whole blends are scored, and not each forecast alone, so two forecasts with the same faults are not counted twice.
    """

    def __init__(self, series: int, blends: Tensor, log_prior: Tensor) -> None:
        """`blends` is [blend, forecast], and `log_prior` is [knot, blend]."""
        super().__init__()
        self.blends: Tensor = nn.Buffer(blends)
        self.log_prior: Tensor = nn.Buffer(log_prior)
        # For each half-life: each blend's loss, and last the days of evidence.
        self.sums: Tensor = nn.Buffer(torch.zeros(len(_HALF_LIFE_DAYS), series, len(KNOT_HOURS), len(blends) + 1))

    def weights(self) -> Tensor:
        """[series, knot, forecast], which add up to 1."""
        losses, days = self.sums[..., :-1], self.sums[..., -1:]
        best = losses.amin(-1, keepdim=True)
        knots = torch.arange(len(KNOT_HOURS), device=losses.device)
        excess = _NEXT_KNOT_SHARE ** (knots[:, None] - knots).abs() @ ((losses - best) / (best + 1e-6) * days).sum(0)
        # The median, so that one series where a forecast fails does not set the others' weights.
        excess = torch.lerp(excess, excess.quantile(0.5, dim=0), _PANEL_SHARE)
        return (self.log_prior - _SHARPNESS * excess).softmax(-1) @ self.blends

    def forward(self, lead_hours: Tensor) -> Tensor:
        """The weights at each lead: [series, lead, forecast]."""
        return knot_shares(lead_hours) @ self.weights()

    def learn(self, error_batch: ErrorBatch, errors: Tensor) -> None:
        """`errors` is [series, forecast made, forecast mixed], in expected sizes, and NaN at gaps."""
        known = errors.isfinite().all(-1, keepdim=True)
        losses = (torch.where(known, errors, 0) @ self.blends.T).abs()
        losses = losses / (losses.amin(-1, keepdim=True) / _LARGEST_ERROR).clamp(min=1)
        values = torch.cat([losses, known], -1)
        pairs = zip(self.sums, _HALF_LIFE_DAYS, strict=True)
        self.sums = torch.stack([error_batch.added(sums, values, half_life) for sums, half_life in pairs])
