"""Adds the load's spread over samples of the weather to a model's own, which takes the weather as exact."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from koopcast.uncertainty.levels import BAND, LEVELS, MEDIAN

_TINY = 1e-12


class WeatherSpread(NamedTuple):
    shift: Tensor  # [series, lead]: of the median
    offsets: Tensor  # [series, lead, level]: of the weather's own quantiles from their median
    share: Tensor  # [series, lead]: the weather's, of the variance
    scores: Tensor  # [series, sample, lead]: each sample's place among them, as a standard normal score

    @classmethod
    def of(cls, effects: Tensor, quantiles: Tensor) -> Self:
        """`effects` is [series, sample, lead], and `quantiles` is the model's own [series, lead, level]."""
        knots, count = torch.special.ndtri(LEVELS).to(effects), effects.shape[1]
        ordered, order = effects.sort(1)
        median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
        apart = effects - median[:, None]
        below, above = ((2 * side.square().mean(1)).sqrt() for side in (apart.clamp(max=0), apart.clamp(min=0)))
        own = ((quantiles[..., BAND[1]] - quantiles[..., BAND[0]]) / (2 * knots[BAND[1]])).square()
        variance = (below.square() + above.square()) / 2
        share = variance / (variance + own + _TINY)
        # Noise that is added to a skewed effect moves its median towards its mean.
        shift = torch.lerp(effects.mean(1), median, share)
        ranks = torch.special.ndtri((torch.arange(count).to(effects) + 0.5) / count)
        scores = torch.empty_like(effects).scatter_(
            1, order, (ranks / ranks.square().mean().sqrt())[:, None].expand_as(effects)
        )
        return cls(shift, knots * torch.where(knots < 0, below[..., None], above[..., None]), share, scores)

    def widened(self, quantiles: Tensor) -> Tensor:
        """The two are independent, so on each side their offsets add in squares."""
        median = quantiles[..., MEDIAN, None]
        return (
            median
            + self.shift[..., None]
            + (LEVELS - 0.5).sign().to(median) * torch.hypot(quantiles - median, self.offsets)
        )

    def joined(self, scores: Tensor) -> Tensor:
        """The model's own path scores [series, path, lead], with each path in one sample's weather."""
        samples, share = torch.arange(scores.shape[1]) % self.scores.shape[1], self.share[:, None]
        return (1 - share).sqrt() * scores[..., : share.shape[2]] + share.sqrt() * self.scores[:, samples]
