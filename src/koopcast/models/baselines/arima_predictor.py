"""ARIMA forecasts from given coefficients."""

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import repeat_through_gaps


class ARIMAPredictor(Predictor):
    """w[t] = sum of ar[k] w[t-1-k] + e[t] + sum of ma[k] e[t-1-k], where w is the load differenced d times."""

    def __init__(self, shape: Shape, context: int, p: int, d: int, q: int) -> None:
        super().__init__(shape, context, context=context, p=p, d=d, q=q)
        self.differences = d
        self.ar = nn.Parameter(torch.zeros(shape.series, p))
        self.ma = nn.Parameter(torch.zeros(shape.series, q))

    def forward(self, windows: Windows) -> Tensor:
        signal, last_values = repeat_through_gaps(windows.past(self.context), self.shape.day).double(), []
        for _ in range(self.differences):
            last_values.append(signal[..., -1:])
            signal = signal.diff()
        ar, ma = self.ar[windows.series].double(), self.ma[windows.series].double()
        steps = signal.shape[-1]
        ar_gain, ma_gain = (torch.fft.rfft(nn.functional.pad(lags, (1, 0), value=1), 4 * steps) for lags in (-ar, ma))
        shocks = torch.fft.irfft(torch.fft.rfft(signal, 4 * steps) * (ar_gain / ma_gain)[:, None])[..., :steps]

        state = torch.cat(
            [signal[..., steps - ar.shape[1] :].flip(-1), shocks[..., steps - ma.shape[1] :].flip(-1)], -1
        )
        weights, ahead, p = torch.cat([ar, ma], dim=1)[..., None], [], ar.shape[1]
        for _ in range(windows.horizon):
            ahead.append((state @ weights).clamp(-1e3, 1e3))
            values = torch.cat([ahead[-1], state[..., :p]], dim=-1)[..., :p]
            state = torch.cat([values, nn.functional.pad(state[..., p:], (1, 0))[..., :-1]], dim=-1)
        forecast = torch.cat(ahead, dim=-1)
        for last in reversed(last_values):
            forecast = last + forecast.cumsum(-1)
        return forecast.to(self.ar.dtype)
