"""Persistent modes that the calendar does not explain, such as a plant's 31-hour batch cycle."""

import torch
from torch import Tensor, nn

from koopcast.operators.harmonics import harmonics
from koopcast.operators.optdmd import OptDMD
from koopcast.operators.ridge import ridge

_MOST_TONES = 3  # for each series
_FITTED_DAYS = 365  # older history is ignored
_LEAST_PROMINENCE = 40  # a peak's power over the median power nearby; noise alone reaches about 12
_LEAST_SHARE = 0.04  # the share of the variance that a peak must explain
_LEAST_CYCLES = 8  # a peak with fewer cycles in the signal counts as drift
_BACKGROUND_BINS = 20  # the median power nearby is taken over this many unpadded frequency bins on each side


class Tones(nn.Module):
    """A few sinusoids for each series, whose phases ignore the local clock. An unused tone has zero weights."""

    def __init__(self, series: int) -> None:
        super().__init__()
        self.frequencies = nn.Parameter(torch.zeros(series, _MOST_TONES, dtype=torch.float64))  # cycles per step
        self.weights = nn.Parameter(torch.zeros(series, _MOST_TONES, 2))  # of the cosine and the sine

    def forward(self, first_step: int, steps: int) -> Tensor:
        """The sum of each series' tones, [series, time]. `first_step` is counted from 1970."""
        result = self.weights.new_zeros(len(self.weights), steps)
        if (has_tones := self.frequencies.any(1)).any():
            waves = self._waves(self.frequencies[has_tones], first_step, steps)
            result[has_tones] = (waves @ self.weights[has_tones].flatten(1)[..., None])[..., 0]
        return result

    @torch.no_grad()
    def fit(self, deviation: Tensor, first_step: int, day: int) -> None:
        """Finds sharp peaks in the spectrum of `deviation` [series, time], and refines their frequencies by optDMD."""
        self.frequencies.zero_()
        self.weights.zero_()
        first_step = first_step + max(deviation.shape[1] - _FITTED_DAYS * day, 0)
        deviation = deviation[:, -_FITTED_DAYS * day :]
        steps = deviation.shape[1]
        for row, peaks in _sharp_peaks(deviation.nan_to_num(), day).items():
            signal = deviation[row].nan_to_num()[:, None]
            guess = torch.exp(2j * torch.pi * torch.cat([peaks, -peaks]))
            frequencies = 1 / OptDMD(len(guess))(signal.double(), guess).periods[::2]
            self.frequencies[row, : len(frequencies)] = frequencies
            waves = self._waves(frequencies[None], first_step, steps)[0]
            self.weights[row, : len(frequencies)] = ridge(waves, signal, 1e-3, ~deviation[row].isnan()).view(-1, 2)

    def _waves(self, frequencies: Tensor, first_step: int, steps: int) -> Tensor:
        """The cosine and the sine of each tone: [series, time, 2 * tone]."""
        time = torch.arange(first_step, first_step + steps, device=frequencies.device)
        return harmonics(time[:, None] * frequencies[:, None, :], 1, self.weights.dtype).flatten(2)


def _sharp_peaks(signal: Tensor, day: int) -> dict[int, Tensor]:
    """The frequencies of the sharp spectral peaks, in cycles per step, by the row of each series that has any.

    Daily harmonics and slow drift are ignored, because other terms of the model cover them.
    """
    steps, padding = signal.shape[1], 4
    power = torch.fft.rfft(signal - signal.mean(1, keepdim=True), padding * steps).abs().square()
    bins = torch.arange(power.shape[1])
    cycles_per_day = bins * day / (padding * steps)
    off_daily_harmonics = (cycles_per_day - cycles_per_day.round()).abs() > max(2 * day / steps, 0.02)
    allowed = (bins >= _LEAST_CYCLES * padding) & off_daily_harmonics
    is_peak = power == nn.functional.max_pool1d(power, 4 * padding + 1, 1, 2 * padding)
    height, peak_bins = (power * (is_peak & allowed)).topk(_MOST_TONES, dim=1)
    offsets = padding * torch.arange(-_BACKGROUND_BINS, _BACKGROUND_BINS + 1)
    nearby_bins = (peak_bins[..., None] + offsets).abs().clamp(max=len(bins) - 1)
    background = power.gather(1, nearby_bins.flatten(1)).view_as(nearby_bins).median(-1).values
    strong = (height > _LEAST_PROMINENCE * background) & (padding * height > _LEAST_SHARE * power.sum(1, keepdim=True))
    rows = strong.any(1).nonzero()[:, 0].tolist()
    return {row: peak_bins[row, strong[row]].double() / (padding * steps) for row in rows}
