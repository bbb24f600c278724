"""Persistent modes that the calendar does not explain, such as a plant's 31-hour batch cycle."""

import torch
from torch import Tensor, nn

from koopcast.operators.harmonics import harmonics
from koopcast.operators.optdmd import OptDMD
from koopcast.operators.ridge import ridge

_MOST_TONES = 3
_LEAST_PROMINENCE = 40  # times the median power nearby; noise alone reaches about 12
_LEAST_SHARE = 0.04  # of the variance


class Tones(nn.Module):
    """Sinusoids on absolute time. A series with none has zero weights."""

    def __init__(self, series: int) -> None:
        super().__init__()
        self.frequencies = nn.Parameter(torch.zeros(series, _MOST_TONES, dtype=torch.float64))  # cycles a step
        self.weights = nn.Parameter(torch.zeros(series, _MOST_TONES, 2))

    def forward(self, first_step: int, steps: int) -> Tensor:
        """[series, time]."""
        result = self.weights.new_zeros(len(self.weights), steps)
        if (sounding := self.frequencies.any(1)).any():
            waves = self._waves(self.frequencies[sounding], first_step, steps)
            result[sounding] = (waves @ self.weights[sounding].flatten(1)[..., None])[..., 0]
        return result

    @torch.no_grad()
    def fit(self, deviation: Tensor, first_step: int, day: int) -> None:
        """Sharp peaks in the spectrum of [series, time] start optDMD, which refines their frequencies."""
        self.frequencies.zero_()
        self.weights.zero_()
        first_step, deviation = first_step + max(deviation.shape[1] - 365 * day, 0), deviation[:, -365 * day :]
        steps = deviation.shape[1]
        for at, peaks in _sharp_peaks(deviation.nan_to_num(), day).items():
            signal = deviation[at].nan_to_num()[:, None]
            guess = torch.exp(2j * torch.pi * torch.cat([peaks, -peaks]))
            found = 1 / OptDMD(len(guess))(signal.double(), guess).periods[::2]
            self.frequencies[at, : len(found)] = found
            waves = self._waves(found[None], first_step, steps)[0]
            self.weights[at, : len(found)] = ridge(waves, signal, 1e-3, ~deviation[at].isnan()).view(-1, 2)

    def _waves(self, frequencies: Tensor, first_step: int, steps: int) -> Tensor:
        time = torch.arange(first_step, first_step + steps, device=frequencies.device)
        return harmonics(time[:, None] * frequencies[:, None, :], 1, self.weights.dtype).flatten(2)


def _sharp_peaks(signal: Tensor, day: int) -> dict[int, Tensor]:
    """Frequencies, for each series that has any. Daily harmonics and slow drift are left to other terms."""
    steps, padding = signal.shape[1], 4
    power = torch.fft.rfft(signal - signal.mean(1, keepdim=True), padding * steps).abs().square()
    bins = torch.arange(power.shape[1])
    per_day = bins * day / (padding * steps)
    allowed = (bins >= 8 * padding) & ((per_day - per_day.round()).abs() > max(2 * day / steps, 0.02))
    is_peak = power == nn.functional.max_pool1d(power, 4 * padding + 1, 1, 2 * padding)
    height, where = (power * (is_peak & allowed)).topk(_MOST_TONES, dim=1)
    around = (where[..., None] + padding * torch.arange(-20, 21)).abs().clamp(max=len(bins) - 1)
    background = power.gather(1, around.flatten(1)).view_as(around).median(-1).values
    strong = (height > _LEAST_PROMINENCE * background) & (padding * height > _LEAST_SHARE * power.sum(1, keepdim=True))
    return {at: where[at, strong[at]].double() / (padding * steps) for at in strong.any(1).nonzero()[:, 0].tolist()}
