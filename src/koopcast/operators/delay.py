"""Delay coordinates."""

import torch
from torch import Tensor


def block_means(edges: list[int], length: int) -> Tensor:
    """[length, block]: averages a window, oldest first, between consecutive lags in `edges`."""
    bounds = torch.tensor(sorted({min(edge, length) for edge in edges}))
    lag = torch.arange(length).flip(0)[:, None]
    inside = (lag >= bounds[:-1]) & (lag < bounds[1:])
    return inside / inside.sum(0)


def phase_means(period: int, bins: int, half_life: float, length: int) -> Tensor:
    """[length, bin]: the mean shape of a cycle, with a weight that halves every `half_life` cycles."""
    lag = torch.arange(length).flip(0)
    weights = torch.nn.functional.one_hot(lag % period * bins // period, bins)
    weights = weights * 0.5 ** (lag // period / half_life)[:, None]
    return weights / weights.sum(0).clamp(min=1e-9)
