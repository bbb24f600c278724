"""The network as one model uses it: with its own copy of the weights, and an adapter if it is fine-tuned."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Shape
from koopcast.models.pretrained.adapter import Adapter, Drivers
from koopcast.models.pretrained.network import Network, NetworkOutput
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.models.pretrained.weather_gain import weather_gain

_TARGETS_AT_ONCE = 8192  # so that the hidden state stays in the processor's cache


class TunedNetwork(nn.Module):
    """Subtracts the panel's derived `weather` and `events` effects from the load, forecasts, and adds them back."""

    def __init__(self, shape: Shape, context: int, sizes: dict[str, int], hidden: int, seasonal: bool) -> None:
        """`hidden` is the adapter's size, and 0 for none."""
        super().__init__()
        self.context, self.seasonal = context, seasonal
        self.network = Network(**sizes)
        self.adapter = Adapter(shape.covariates, hidden, sizes["width"]) if hidden else None

    def forward(self, days: LocalDays) -> NetworkOutput:
        windows = days.windows
        series_at_once = max(_TARGETS_AT_ONCE // (len(windows.origins) * days.leads.shape[1]), 1)
        if series_at_once >= len(windows.series):
            return self._forecast(days)
        outputs = [
            self._forecast(LocalDays(replace(windows, series=series), days.leads))
            for series in windows.series.split(series_at_once)
        ]
        return NetworkOutput(*map(torch.cat, zip(*outputs, strict=True)))

    def _forecast(self, days: LocalDays) -> NetworkOutput:
        derived, load = days.windows.panel.derived, days.past(days.windows.panel.load, PAST_DAYS, self.context)
        taken_out: Tensor | float = 0.0
        if "events" in derived:
            load, taken_out = load - days.past(derived["events"], PAST_DAYS), days.at_targets(derived["events"])
        if "weather" in derived:
            effect = days.past(derived["weather"], PAST_DAYS)
            gain = weather_gain(days, load, effect)
            load = load - gain[:, None] * effect
            taken_out = taken_out + gain.gather(1, days.ahead % days.day) * days.at_targets(derived["weather"])
        adapted = None if self.adapter is None else (self.adapter, Drivers.of(days, self.seasonal))
        output = self.network(NetworkInput.of(days, load), adapted)
        return output._replace(median=output.median + taken_out)
