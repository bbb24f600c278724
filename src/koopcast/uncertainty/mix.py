"""Weights for the member forecasts of one load, which follow the members' recent errors.

A blend b is one fixed set of weights on the members. For each series and each knot of the lead:

    excess(b) = days of evidence * (loss(b) - least loss) / least loss
    weights = sum over b of softmax(log_prior - sharpness * excess)(b) * b
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.operators.sorting import sorted_rows
from koopcast.uncertainty.recent_errors import KNOT_HOURS, ErrorBatch, knot_shares

_LARGEST_ERROR = 8  # in expected sizes; if even the best blend misses by more, that hindcast's losses are scaled down


class MixSettings(NamedTuple):
    """How a mix weighs its evidence. The defaults suit the members of the default model."""

    # The long half-life finds small, steady gains. The short one quickly drops a member that has gone wrong.
    half_life_days: tuple[float, float] = (30, 3)
    # If a blend's error is (1 + s) times the best blend's, over d days, its prior weight is multiplied by
    # exp(-sharpness * s * d). The product s * d is summed over both half-lives.
    sharpness: float = 3.0
    panel_share: float = 0.4  # this share of a series' evidence comes from the whole panel, since one series is noisy
    next_knot_share: float = 0.5  # a knot's evidence counts this much at the next, since that of long leads comes late
    lead_scale: float = 1.0  # leads are multiplied by this, so a larger value brings the knots closer together


class Mix(nn.Module):
    """Exponential weights over a set of blends, under absolute error.

    Scoring blends, instead of single members, stops two members with the same faults from being counted twice.
    """

    def __init__(self, series: int, blends: Tensor, log_prior: Tensor, settings: MixSettings | None = None) -> None:
        """`blends` is [blend, member], and `log_prior` is [knot, blend]."""
        super().__init__()
        self.settings = settings or MixSettings()
        self.blends: Tensor = nn.Buffer(blends)
        self.log_prior: Tensor = nn.Buffer(log_prior)
        # [half-life, series, knot, value]. The values are each blend's loss, followed by the days of evidence.
        self.sums: Tensor = nn.Buffer(torch.zeros(2, series, len(KNOT_HOURS), len(blends) + 1))

    def weights(self) -> Tensor:
        """[series, knot, member]: weights that add up to 1."""
        losses, days = self.sums.to(self.blends.dtype).tensor_split([-1], -1)
        best = losses.amin(-1, keepdim=True)
        knots = torch.arange(len(KNOT_HOURS), device=losses.device)
        sharing = self.settings.next_knot_share ** (knots[:, None] - knots).abs()
        excess = sharing @ ((losses - best) / (best + 1e-6) * days).sum(0)
        # The panel's evidence is a median, so that a member's failure in one series does not set the others' weights.
        if (series := len(excess)) > 1:
            ordered = sorted_rows(excess.movedim(0, -1))
            median = torch.lerp(ordered[..., (series - 1) // 2], ordered[..., series // 2], 0.5)
            excess = torch.lerp(excess, median, self.settings.panel_share)
        return (self.log_prior - self.settings.sharpness * excess).softmax(-1) @ self.blends

    def forward(self, lead_hours: Tensor) -> Tensor:
        """The weights at each lead: [series, lead, member]."""
        return knot_shares(self.settings.lead_scale * lead_hours) @ self.weights()

    def learn(self, error_batch: ErrorBatch, errors: Tensor) -> None:
        """`errors` is [series, hindcast, member], in expected sizes, and NaN at gaps."""
        known = errors.isfinite().all(-1, keepdim=True)
        losses = (torch.where(known, errors, 0) @ self.blends.T).abs()
        losses = losses / (losses.amin(-1, keepdim=True) / _LARGEST_ERROR).clamp(min=1)
        values = torch.cat([losses, known], -1)
        error_batch = error_batch._replace(lead_hours=self.settings.lead_scale * error_batch.lead_hours)
        pairs = zip(self.sums, self.settings.half_life_days, strict=True)
        self.sums = torch.stack([error_batch.added(sums, values, half_life) for sums, half_life in pairs])
