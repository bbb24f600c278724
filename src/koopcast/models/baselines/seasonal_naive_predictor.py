"""The last period, repeated."""

import torch
from torch import Tensor

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import fill_from_earlier_periods, repeat_through_gaps

_CONTEXT_PERIODS = 4  # the earlier periods only fill gaps in the last period


class SeasonalNaivePredictor(Predictor):
    def __init__(self, shape: Shape, period: int) -> None:
        super().__init__(shape, _CONTEXT_PERIODS * period, period=period)
        self.period = period

    def forward(self, windows: Windows) -> Tensor:
        past = repeat_through_gaps(fill_from_earlier_periods(windows.past(self.context), self.period), self.shape.day)
        return past[..., torch.arange(windows.horizon, device=past.device) % self.period - self.period]
