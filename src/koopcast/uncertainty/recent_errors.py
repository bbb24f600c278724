"""Sums over the errors of past forecasts, by series and lead, in which the older count less."""

from typing import NamedTuple

import torch
from torch import Tensor

# Errors are summed at knots, between which results are interpolated. They lie at these leads.
KNOT_HOURS = tuple(knot**3 - 1 for knot in range(1, 8))


def knot_position(lead_hours: Tensor) -> Tensor:
    """0 at the first knot, 1 at the second, and so on."""
    return (lead_hours + 1) ** (1 / 3) - 1


def knot_shares(lead_hours: Tensor) -> Tensor:
    """[..., knot]: the weights of linear interpolation."""
    knots = torch.arange(len(KNOT_HOURS), device=lead_hours.device)
    return (1 - (knot_position(lead_hours).clamp(max=len(knots) - 1)[..., None] - knots).abs()).clamp(min=0)


class ErrorBatch(NamedTuple):
    """The forecasts whose actuals have come since the last lesson. Each field but the last is [forecast]."""

    lead_hours: Tensor
    age_days: Tensor  # of the actual
    evidence: Tensor  # about 1 for each knot, over the forecasts that one independent day gives
    hours: Tensor  # of actuals that it stands for, allowing for their overlap with the others'
    elapsed_days: float  # since the last lesson

    def added(self, sums: Tensor, values: Tensor, half_life_days: Tensor | float) -> Tensor:
        """`sums` [series, knot, value], aged, with `values` [series, forecast, value] added."""
        weights = knot_shares(self.lead_hours).T * self.evidence * 0.5 ** (self.age_days / half_life_days)
        return sums * 0.5 ** (self.elapsed_days / half_life_days) + weights @ values
