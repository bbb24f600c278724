"""Widens a model's quantiles, which take the weather as exact, by the load's spread over weather scenarios."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from koopcast.uncertainty.levels import BAND, LEVELS, MEDIAN

_TINY = 1e-12  # keeps a division finite when there is no variance at all


class WeatherSpread(NamedTuple):
    """How uncertain the weather makes the load."""

    shift: Tensor  # [series, lead]: how far the load's median moves
    offsets: Tensor  # [series, lead, level]: the quantiles of the weather's effect, minus their median
    share: Tensor  # [series, lead]: the share of the load's variance that comes from the weather
    scores: Tensor  # [series, sample, lead]: each sample's rank among the samples, as a standard normal score

    @classmethod
    def of(cls, effects: Tensor, quantiles: Tensor) -> Self:
        """From each weather sample's `effects` on the load [series, sample, lead].

        `quantiles` [series, lead, level] are the model's. The effects get a Gaussian on each side of their median.
        """
        level_scores, count = torch.special.ndtri(LEVELS).to(effects), effects.shape[1]
        ordered, order = effects.sort(1)
        median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
        from_median = effects - median[:, None]
        below, above = (
            (2 * side.square().mean(1)).sqrt() for side in (from_median.clamp(max=0), from_median.clamp(min=0))
        )
        model_variance = ((quantiles[..., BAND[1]] - quantiles[..., BAND[0]]) / (2 * level_scores[BAND[1]])).square()
        variance = (below.square() + above.square()) / 2
        share = variance / (variance + model_variance + _TINY)
        # Noise that is added to a skewed effect moves its median towards its mean.
        shift = torch.lerp(effects.mean(1), median, share)
        ranks = torch.special.ndtri((torch.arange(count).to(effects) + 0.5) / count)
        unit_ranks = (ranks / ranks.square().mean().sqrt())[:, None].expand_as(effects)
        scores = torch.empty_like(effects).scatter_(1, order, unit_ranks)
        return cls(
            shift, level_scores * torch.where(level_scores < 0, below[..., None], above[..., None]), share, scores
        )

    def beside_a_rival(self, weight: Tensor) -> Self:
        """What is left to add when a rival has this `weight` [series, lead]. Its errors already hold its weather's."""
        left = (1 - weight.square()).clamp(min=0)
        return self._replace(
            shift=self.shift * (1 - weight), offsets=self.offsets * left.sqrt()[..., None], share=self.share * left
        )

    def widened(self, quantiles: Tensor) -> Tensor:
        """The quantiles with the weather's spread. It is independent of the model's, so offsets add in squares."""
        median = quantiles[..., MEDIAN, None]
        return (
            median
            + self.shift[..., None]
            + (LEVELS - 0.5).sign().to(median) * torch.hypot(quantiles - median, self.offsets)
        )

    def joined(self, scores: Tensor) -> Tensor:
        """Mixes the model's path scores [series, path, lead] with the weather's. Each path takes one weather sample."""
        samples, share = torch.arange(scores.shape[1]) % self.scores.shape[1], self.share[:, None]
        return (1 - share).sqrt() * scores[..., : share.shape[2]] + share.sqrt() * self.scores[:, samples]
