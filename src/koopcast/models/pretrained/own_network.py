"""The network as one model uses it: with its own copy of the weights, and the roles of that model's covariates."""

from dataclasses import replace

import torch
from torch import nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Shape
from koopcast.models.pretrained.covariate_roles import CovariateRoles
from koopcast.models.pretrained.inputs import Inputs
from koopcast.models.pretrained.network import Network, NetworkOutput
from koopcast.models.pretrained.network_input import PAST_DAYS

_TARGETS_AT_ONCE = 8192  # so that the hidden state stays in the processor's cache
_NEAR_DAYS = 3  # most hindcasts reach no further
_WINDOWS_WORTH_SPLITTING = 100  # for fewer, a second batch costs more than it saves
# On a shorter history, a regression's effect of the weather is worse than the one that the DMD layer finds by itself.
_DAYS_FOR_FITTED_WEATHER = 150


class OwnNetwork(nn.Module):
    def __init__(self, shape: Shape, context: int, sizes: dict[str, int]) -> None:
        super().__init__()
        self.context = context
        self.network = Network(**sizes)
        self.roles = CovariateRoles(shape.covariates)
        self.reads_fitted_weather = shape.history >= _DAYS_FOR_FITTED_WEATHER * shape.day

    def forward(self, days: LocalDays) -> NetworkOutput:
        windows = days.windows
        # The work grows with the days that a batch's leads span, so a few long leads get a batch of their own.
        is_far = days.leads.amax(1) >= _NEAR_DAYS * days.day
        if is_far.all() or not is_far.any() or len(windows.series) * len(is_far) < _WINDOWS_WORTH_SPLITTING:
            return self._in_batches(days)
        groups = [is_far.nonzero()[:, 0], (~is_far).nonzero()[:, 0]]
        outputs = [
            self._in_batches(LocalDays(replace(windows, origins=windows.origins[rows]), days.leads[rows]))
            for rows in groups
        ]
        order, by_series = torch.cat(groups).argsort(), (len(windows.series), -1)
        joined = (torch.cat([part.unflatten(0, by_series) for part in pair], 1) for pair in zip(*outputs, strict=True))
        return NetworkOutput(*(values[:, order].flatten(0, 1) for values in joined))

    def _in_batches(self, days: LocalDays) -> NetworkOutput:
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
        panel = days.windows.panel
        covariates = self.roles(panel.covariates) if self.roles.has_any else None
        load = days.past(panel.load, PAST_DAYS, self.context)
        fitted = panel.derived.get("weather") if self.reads_fitted_weather else None
        history, forcing, taken_out = Inputs.of(days, load, covariates, fitted, self.context)
        output = self.network(history, forcing)
        return output._replace(median=output.median + taken_out)
