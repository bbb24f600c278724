"""The quantile levels that every model reports. Other levels are interpolated between them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

LEVELS = torch.tensor(
    [0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99], dtype=torch.float64
)
MEDIAN = len(LEVELS) // 2  # the median's index in LEVELS
BAND = (MEDIAN - 4, MEDIAN + 4)  # the indices of the ends of the 80% band
ERROR_PER_BAND = 0.32  # the mean absolute error, divided by the width of a well calibrated 80% band


def normal_scores(levels: Sequence[float]) -> Tensor:
    """The standard normal distribution's quantiles at these levels."""
    return torch.special.ndtri(torch.tensor(levels, dtype=torch.float64))


def at_scores(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Values at standard normal `scores` [..., n], from `quantiles` [..., level]. Linear in the score."""
    knots = torch.special.ndtri(LEVELS).to(scores)
    scores = scores.expand(*quantiles.shape[:-1], -1).contiguous()
    slopes = quantiles.diff() / knots.diff()
    piece = _pieces(scores, knots[1:-1])
    return torch.addcmul(quantiles.gather(-1, piece), slopes.gather(-1, piece), scores - knots[piece])


def _pieces(scores: Tensor, edges: Tensor) -> Tensor:
    """What `torch.bucketize` gives. On random scores and few edges, counting is three times as fast as its search."""
    values = scores.detach().cpu().numpy()
    counts = np.zeros(values.shape, dtype=np.uint8)
    for edge in edges.cpu().numpy():
        counts += (values > edge).view(np.uint8)
    return torch.from_numpy(counts).to(scores.device, torch.int64)


def pinball(quantiles: Tensor, actual: Tensor) -> Tensor:
    """The mean pinball loss over the levels, for each actual."""
    error = actual[..., None] - quantiles
    levels = LEVELS.to(error)
    return torch.maximum(levels * error, (levels - 1) * error).mean(-1)


def ranks_as_scores(values: Tensor, ties_in_order: bool = False) -> Tensor:
    """Replaces each value of [row, value] by the standard normal score of its rank in the row. A gap gets 0."""
    known = ~values.isnan()
    order = values.nan_to_num(torch.inf).argsort(dim=1, stable=ties_in_order)
    ranks = torch.empty_like(values).scatter_(1, order, torch.arange(values.shape[1]).to(values).expand_as(values))
    return torch.where(known, torch.special.ndtri((ranks + 0.5) / known.sum(1, keepdim=True)), 0)
