"""Running sums of hindcast errors, by series and lead, in which older errors count less."""

from typing import NamedTuple

import torch
from torch import Tensor

# Errors are summed only at these leads, called knots. Results at other leads are interpolated between the knots.
KNOT_HOURS = tuple(knot**3 - 1 for knot in range(1, 8))


def knot_position(lead_hours: Tensor) -> Tensor:
    """0 at the first knot, 1 at the second, and so on."""
    return (lead_hours + 1) ** (1 / 3) - 1


def knot_shares(lead_hours: Tensor) -> Tensor:
    """[..., knot]: the weights of linear interpolation."""
    knots = torch.arange(len(KNOT_HOURS), device=lead_hours.device)
    return (1 - (knot_position(lead_hours).clamp(max=len(knots) - 1)[..., None] - knots).abs()).clamp(min=0)


class ErrorBatch(NamedTuple):
    """The leads, ages and weights of the hindcasts in one learning step. Each tensor is [hindcast]."""

    lead_hours: Tensor
    age_days: Tensor  # of the hindcast's actual
    evidence: Tensor  # its weight in days: the hindcasts of one independent day add up to about 1 at each knot
    hours: Tensor  # its weight in hours of actuals, reduced where its error overlaps with the others'
    elapsed_days: float  # since the previous learning step

    def added(self, sums: Tensor, values: Tensor, half_life_days: Tensor | float) -> Tensor:
        """New sums: `sums` [series, knot, value] decayed, plus the weighted `values` [series, hindcast, value]."""
        weights = knot_shares(self.lead_hours).T * self.evidence * 0.5 ** (self.age_days / half_life_days)
        decayed = sums.to(values.dtype) * 0.5 ** (self.elapsed_days / half_life_days)
        return (decayed + weights @ values).to(sums.dtype)
