"""Persistent modes: Koopman eigenfunctions on the unit circle, in real form, and their products."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

YEAR_DAYS = 365.2425
# The size of `hour_by_season_terms`, and how many of them, at its start, follow the hour alone.
HOUR_BY_SEASON_TERMS, HOUR_TERMS = 25, 5


class Terms(NamedTuple):
    """Regression columns [..., term], with the prior standard deviation of each one's coefficient."""

    columns: Tensor
    prior: Tensor

    def times(self, other: "Terms") -> "Terms":
        """All products. Products of eigenfunctions are eigenfunctions, at the sum and difference frequencies."""
        return Terms(outer(self.columns, other.columns), outer(self.prior, other.prior))

    def scaled(self, prior: float) -> "Terms":
        return Terms(self.columns, self.prior * prior)

    def up_to(self, order: int) -> "Terms":
        """Of `harmonic_terms`, the harmonics up to `order`, with the constant if it is there."""
        return self.first(2 * order + len(self.prior) % 2)

    def first(self, count: int) -> "Terms":
        return Terms(self.columns[..., :count], self.prior[:count])

    def without_constant(self) -> "Terms":
        return Terms(self.columns[..., 1:], self.prior[1:])


def side_by_side(many: list[Terms]) -> Terms:
    return Terms(torch.cat([terms.columns for terms in many], dim=-1), torch.cat([terms.prior for terms in many]))


def plain_terms(columns: Tensor, prior: float = 1.0) -> Terms:
    return Terms(columns, columns.new_full(columns.shape[-1:], prior))


def harmonic_terms(cycles: Tensor, count: int, dtype: torch.dtype = torch.float32) -> Terms:
    """1, cos, sin, cos 2, sin 2 ..., with a prior that falls as 1 / order."""
    waves = harmonics(cycles, count, dtype)
    order = torch.arange(1, 2 * count + 2, device=cycles.device).div(2, rounding_mode="floor").clamp(min=1)
    return Terms(torch.cat([waves.new_ones(*cycles.shape, 1), waves], dim=-1), 1 / order.to(dtype))


def hour_by_season_terms(days: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Two annual by two daily harmonics of the wall clock, for sizes that vary smoothly with both."""
    return outer(harmonic_terms(days / YEAR_DAYS, 2, dtype).columns, harmonic_terms(days, 2, dtype).columns)


def harmonics(cycles: Tensor, count: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """cos, sin, cos 2, sin 2 ... of a phase given in cycles: [..., 2 * count]."""
    orders = torch.arange(1, count + 1, device=cycles.device, dtype=dtype)
    angles = (2 * math.pi * (cycles % 1)).to(dtype)[..., None] * orders
    return torch.stack([angles.cos(), angles.sin()], dim=-1).flatten(-2)


def outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., :, None] * right[..., None, :]).flatten(-2)
