"""Sines and cosines of the calendar's cycles, and their products, as regression columns.

They are the persistent modes: the real form of Koopman eigenfunctions whose eigenvalues lie on the unit circle.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

YEAR_DAYS = 365.2425
HOUR_BY_SEASON_TERMS = 25  # the number of columns that `hour_by_season_terms` returns
HOUR_TERMS = 5  # this many of the first columns depend on the time of day only


class Terms(NamedTuple):
    """Regression columns [..., term], with the prior standard deviation of each one's coefficient.

    The columns are `left`, or else each column of `left` times each column of `right`.
    """

    left: Tensor
    prior: Tensor
    right: Tensor | None = None

    @property
    def columns(self) -> Tensor:
        return self.left if self.right is None else outer(self.left, self.right)

    def times(self, other: "Terms") -> "Terms":
        """Each column times each column of `other`.

        A product of eigenfunctions is again an eigenfunction, at the sum or the difference of their frequencies.
        """
        return Terms(self.columns, outer(self.prior, other.prior), other.columns)

    def summed(self, weights: Tensor) -> Tensor:
        """[series, row]: the columns [row, term], weighted by each series' `weights` [series, term]."""
        if self.right is None or 2 * len(weights) > self.left.shape[1]:
            return weights @ self.columns.T
        # For a few series, forming all the products would take longer than the sum itself.
        by_right = self.left @ weights.unflatten(1, (self.left.shape[1], -1))
        return (by_right * self.right).sum(-1)

    def scaled(self, prior: float) -> "Terms":
        """The same columns, with each prior standard deviation multiplied by `prior`."""
        return self._replace(prior=self.prior * prior)

    def up_to(self, order: int) -> "Terms":
        """The harmonics up to `order`, and the constant if there is one. The terms must come from `harmonic_terms`."""
        return self.first(2 * order + len(self.prior) % 2)

    def first(self, count: int) -> "Terms":
        return Terms(self.columns[..., :count], self.prior[:count])

    def without_constant(self) -> "Terms":
        return Terms(self.columns[..., 1:], self.prior[1:])


def concatenate_terms(groups: list[Terms]) -> Terms:
    """All the groups' columns, concatenated into one `Terms`."""
    return Terms(torch.cat([terms.columns for terms in groups], dim=-1), torch.cat([terms.prior for terms in groups]))


def plain_terms(columns: Tensor, prior: float = 1.0) -> Terms:
    """`columns` as `Terms` that all have the same prior standard deviation."""
    return Terms(columns, columns.new_full(columns.shape[-1:], prior))


def harmonic_terms(cycles: Tensor, count: int, dtype: torch.dtype = torch.float32) -> Terms:
    """A constant column followed by `harmonics`. A harmonic's prior standard deviation is 1 / its order."""
    waves = harmonics(cycles, count, dtype)
    order = torch.arange(1, 2 * count + 2, device=cycles.device).div(2, rounding_mode="floor").clamp(min=1)
    return Terms(torch.cat([waves.new_ones(*cycles.shape, 1), waves], dim=-1), 1 / order.to(dtype))


def hour_by_season_terms(days: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Columns [..., term] for a quantity that varies smoothly with the time of day and the season.

    They are all the products of (a constant and two annual harmonics) with (a constant and two daily harmonics). `days`
    is the local clock time, in days.
    """
    return outer(harmonic_terms(days / YEAR_DAYS, 2, dtype).columns, harmonic_terms(days, 2, dtype).columns)


def harmonics(cycles: Tensor, count: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """cos x, sin x, cos 2x, sin 2x and so on, where x = 2 pi `cycles`: [..., 2 * count]."""
    orders = torch.arange(1, count + 1, device=cycles.device, dtype=dtype)
    angles = (2 * math.pi * (cycles % 1)).to(dtype)[..., None] * orders
    return torch.stack([angles.cos(), angles.sin()], dim=-1).flatten(-2)


def outer(left: Tensor, right: Tensor) -> Tensor:
    """The outer product of [..., n] and [..., m], flattened to [..., n * m]."""
    return (left[..., :, None] * right[..., None, :]).flatten(-2)
