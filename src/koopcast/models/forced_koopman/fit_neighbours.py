"""Chooses which other series each series reads. A neighbour that lies upwind shows tomorrow's weather early."""

import torch
from torch import Tensor, nn

_LEAD_HOURS = (3, 6, 12, 24)  # the times by which a neighbour may be ahead of a series


def choose_neighbours(deviation: Tensor, day: int, modes: int, nearest: int) -> tuple[Tensor, Tensor]:
    """The panel's principal components [series, component], and each series' rows of `neighbour_signals`."""
    count = len(deviation)
    directions = torch.linalg.eigh((deviation @ deviation.T).double()).eigenvectors[:, -modes:].float().contiguous()
    rows = torch.arange(directions.shape[1]).expand(count, -1)
    if count <= modes:  # the components span every series already
        return directions, rows.contiguous()
    # Score each pair by how well one series' earlier change explains what the other's own earlier change does not.
    change = nn.functional.normalize(deviation[:, day:] - deviation[:, :-day], dim=1)
    predictive_power = torch.zeros(count, count)
    for lag in (hours * day // 24 for hours in _LEAD_HOURS):
        later, earlier = change[:, lag:], change[:, :-lag]
        unforeseen = later - (later * earlier).sum(1, keepdim=True) * earlier
        predictive_power += (unforeseen @ earlier.T).square()
    leaders = predictive_power.fill_diagonal_(-1).topk(min(nearest, count - 1)).indices
    return directions, torch.cat([rows, directions.shape[1] + leaders], dim=1)
