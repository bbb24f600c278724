"""ARIMA forecasts from given coefficients."""

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import repeat_through_gaps

_FFT_PADDING = 4  # the FFT is this many times the signal's length, so that little of the filter's output wraps around
_LARGEST_VALUE = 1e3  # keeps the forecast of the differenced load finite


class ARIMAPredictor(Predictor):
    """w[t] = sum of ar[k] w[t-1-k] + e[t] + sum of ma[k] e[t-1-k], where w is the load differenced d times."""

    def __init__(self, shape: Shape, context: int, p: int, d: int, q: int) -> None:
        super().__init__(shape, context, context=context, p=p, d=d, q=q)
        self.differences = d
        self.ar = nn.Parameter(torch.zeros(shape.series, p))
        self.ma = nn.Parameter(torch.zeros(shape.series, q))

    def forward(self, windows: Windows) -> Tensor:
        signal = repeat_through_gaps(windows.past(self.context), self.shape.day).double()
        last_values = []
        for _ in range(self.differences):
            last_values.append(signal[..., -1:])
            signal = signal.diff()
        ar, ma = self.ar[windows.series].double(), self.ma[windows.series].double()
        steps = signal.shape[-1]

        # Recover the past shocks e by filtering w with the AR polynomial divided by the MA polynomial.
        size = _FFT_PADDING * steps
        ar_gain, ma_gain = (torch.fft.rfft(nn.functional.pad(lags, (1, 0), value=1), size) for lags in (-ar, ma))
        shocks = torch.fft.irfft(torch.fft.rfft(signal, size) * (ar_gain / ma_gain)[:, None])[..., :steps]

        # The state is the last p values and the last q shocks, each with the newest first. Future shocks are zero.
        p, q = ar.shape[1], ma.shape[1]
        state = torch.cat([signal[..., steps - p :].flip(-1), shocks[..., steps - q :].flip(-1)], dim=-1)
        weights = torch.cat([ar, ma], dim=1)[..., None]
        ahead = []
        for _ in range(windows.horizon):
            ahead.append((state @ weights).clamp(-_LARGEST_VALUE, _LARGEST_VALUE))
            latest_values = torch.cat([ahead[-1], state[..., :p]], dim=-1)[..., :p]
            latest_shocks = nn.functional.pad(state[..., p:], (1, 0))[..., :-1]
            state = torch.cat([latest_values, latest_shocks], dim=-1)

        # Undo the differencing.
        forecast = torch.cat(ahead, dim=-1)
        for last in reversed(last_values):
            forecast = last + forecast.cumsum(-1)
        return forecast.to(self.ar.dtype)
