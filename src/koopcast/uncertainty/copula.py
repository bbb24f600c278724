"""How errors move together, across leads and across series."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.uncertainty.levels import ranks_as_scores

_MOST_FACTORS = 16
_ORIGINS_USED = 200  # about this many; origins that are closer together add little
_FEW_PAIRS = 0.02  # the autocorrelation shrinks to zero at lags that have under this share of the pairs at lag 0

# Over months, growth and a hot or cold season move all the errors together. One held-out year cannot show by how much.
_SLOW_SHARE = 0.15  # so this share of the variance is taken to persist, besides the held-out bias
_SEASON_DAYS = 60  # half of that share fades with this time constant, and the other half never fades
_SLOW_FROM_DAYS = (7, 28)  # the persistent errors are phased in between these horizons
_TRUSTED_LAG_DAYS = 30  # the measured autocorrelation fades out over about this lag

# A path is a slow part plus a fast part, which varies within the day. Whatever widens a band, such as a chance of heat,
# is slow. So the wider the band, the smaller the fast part's share must be. Scaling it down is called calming here.
_SMOOTHING_HOURS = 6  # the slow part is the path smoothed by a Gaussian with this standard deviation
_ROUGHNESS_HOURS = 2  # the fast part is measured by a path's changes over this time
_CALMING_OVER_SLOPE = 3  # those changes include the slow part, so their slope against the width is too flat
# Where some days are much rougher than others, the extremes come on days that are calmer still than the typical one, as
# when the sky is clear. With 1, the chances of passing a limit were too high.
_CALMING_POWER = 2
_LARGEST_FAST_GAIN = 1.5


class RandomStreams(NamedTuple):
    """Every chunk draws the same `common` numbers, so its leading factors move with the other chunks'."""

    common: torch.Generator
    own: torch.Generator

    @classmethod
    def seeded(cls, seed: int, chunk: int) -> "RandomStreams":
        return cls(*(torch.Generator().manual_seed(seed * 1_000_003 + offset) for offset in (0, 1 + chunk)))


class Copula(nn.Module):
    """A Gaussian copula: each series' errors are stationary in the lead, and share a few common factors."""

    def __init__(self, series: int, horizon: int, day: int = 24) -> None:
        super().__init__()
        self.day = day
        self.autocorrelation: Tensor = nn.Buffer(torch.eye(1, horizon).repeat(series, 1))
        self.loadings: Tensor = nn.Buffer(torch.zeros(series, 1))
        # Two numbers: the fast part's size on a calm day over its root mean square, and the power of the band's
        # width by which the fast part falls.
        self.calming: Tensor = nn.Buffer(torch.tensor([1.0, 0.0]))
        self.usual_width: Tensor = nn.Buffer(torch.ones(series))

    def fit(self, errors: Tensor, widths: Tensor | None = None) -> None:
        """`errors` is [series, origin, lead], each divided by its expected size. `widths` are those of the band."""
        stride = max(errors.shape[1] // _ORIGINS_USED, 1)
        errors = errors[:, ::stride]
        scores = ranks_as_scores(errors.flatten(1)).view_as(errors)
        known = (~errors.isnan()).to(scores.dtype)
        horizon = errors.shape[-1]

        def lagged_sums(values: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(values, 2 * horizon).abs().square().sum(1))[:, :horizon]

        pairs = lagged_sums(known)
        covariance = lagged_sums(scores) / (pairs + _FEW_PAIRS * pairs[:, :1] + 1e-6)
        self.autocorrelation = covariance / covariance[:, :1].clamp(min=1e-6)
        self.autocorrelation = self._with_slow_errors(errors)
        self.autocorrelation[:, 0] = 1
        if widths is not None:
            self._fit_calming(scores.masked_fill(errors.isnan(), torch.nan), widths[:, ::stride])

        unit = nn.functional.normalize(scores.flatten(1), dim=1)
        strengths, directions = torch.linalg.eigh((unit @ unit.T).double())
        loadings = directions * strengths.clamp(min=0).sqrt()
        loadings = loadings[:, -_MOST_FACTORS:].flip(1).to(errors.dtype)
        self.loadings = (loadings * torch.where(loadings.sum(0) < 0, -1, 1)).contiguous()

    def forward(
        self, count: int, streams: RandomStreams, horizon: int | None = None, widths: Tensor | None = None
    ) -> Tensor:
        """Standard normal scores [series, path, lead], by circulant embedding. `widths` is [series, lead]."""
        lags = self.autocorrelation[:, :horizon]
        horizon, circle = lags.shape[1], torch.cat([lags, lags[:, -1:], lags[:, 1:].flip(1)], 1)
        spectrum = torch.fft.rfft(circle).real.clamp(min=0)
        spectrum = spectrum / torch.fft.irfft(spectrum)[:, :1]
        noise = self.white_noise(((count + 1) // 2, 2 * horizon), streams)
        noise = torch.fft.rfft(noise) * spectrum.sqrt()[:, None]
        scores = torch.fft.irfft(noise)[..., :horizon]
        if widths is not None:
            scores = self._calmed(scores, noise, spectrum, widths[:, :horizon])
        return torch.cat([scores, -scores], dim=1)[:, :count]  # mirrored pairs keep a small sample centred

    def white_noise(self, size: tuple[int, ...], streams: RandomStreams) -> Tensor:
        """Standard normal draws [series, *size] that are correlated across series only."""
        common = torch.stack([torch.randn(size, generator=streams.common).flatten() for _ in self.loadings.T])
        own = torch.randn(len(self.loadings), common.shape[1], generator=streams.own)
        own_share = (1 - self.loadings.square().sum(1, keepdim=True)).clamp(min=0).sqrt()
        return (self.loadings @ common + own_share * own).unflatten(1, size)

    @property
    def needs_widths(self) -> bool:
        """Whether the fit found any calming, which depends on the band's widths."""
        return self.calming.tolist() != [1, 0]

    def _calmed(self, scores: Tensor, noise: Tensor, spectrum: Tensor, widths: Tensor) -> Tensor:
        """The scores, with their fast part scaled to suit the band's width at each lead. Their variance stays 1."""
        horizon = scores.shape[-1]
        angles = 2 * torch.pi * torch.fft.rfftfreq(2 * horizon) * _SMOOTHING_HOURS * self.day / 24
        low_pass = torch.exp(-(angles.square() / 2).clamp(max=30))
        slow = torch.fft.irfft(noise * low_pass)[..., :horizon]
        typical, power = self.calming
        gain = (typical * (self.usual_width[:, None] / widths.clamp(min=1e-9)) ** power).clamp(max=_LARGEST_FAST_GAIN)
        slow_variance, covariance, fast_variance = (
            torch.fft.irfft(spectrum * band)[:, :1]
            for band in (low_pass**2, low_pass * (1 - low_pass), (1 - low_pass) ** 2)
        )
        deviation = (slow_variance + 2 * gain * covariance + gain**2 * fast_variance).sqrt()
        return torch.lerp(slow, scores, gain[:, None]) / deviation[:, None]

    def _fit_calming(self, scores: Tensor, widths: Tensor) -> None:
        logs, lag = widths.clamp(min=1e-9).log(), _ROUGHNESS_HOURS * self.day // 24
        self.usual_width = logs.mean((1, 2)).exp()
        changes = (scores[..., lag:] - scores[..., :-lag]).abs()
        changes = changes / changes.nanmean((1, 2), keepdim=True)
        wider = (logs - logs.mean((1, 2), keepdim=True))[..., lag:][changes.isfinite()]
        changes = changes[changes.isfinite()]
        if len(changes) < self.day:
            return
        slope = ((changes - 1) * wider).mean() / (wider.square().mean() + 1e-3)
        typical = changes.median() / changes.square().mean().sqrt() / torch.special.ndtri(torch.tensor(0.75))
        self.calming = torch.stack(
            [(typical**_CALMING_POWER).clamp(0.5, 1), (-_CALMING_OVER_SLOPE * slope).clamp(0, 2)]
        )

    def _with_slow_errors(self, errors: Tensor) -> Tensor:
        """The autocorrelation [series, lag], with the persistent errors of a long horizon added."""
        days = torch.arange(errors.shape[-1]) / self.day
        first, last = _SLOW_FROM_DAYS
        ramp = ((days[-1] - first) / (last - first)).clamp(0, 1)
        if not ramp:
            return self.autocorrelation
        bounded = errors.clamp(-4, 4).flatten(1)
        bias = (bounded.nanmean(1).square() / bounded.square().nanmean(1)).nan_to_num()[:, None]
        measured = self.autocorrelation * torch.exp(-((days / _TRUSTED_LAG_DAYS).square().clamp(max=30)))
        unbiased = torch.lerp(measured, (1 + torch.exp(-days / _SEASON_DAYS)) / 2, _SLOW_SHARE)
        return torch.lerp(self.autocorrelation, bias + (1 - bias) * unbiased, ramp)
