"""The adapter, which format 2's fine-tuning fitted. It tells the network about a load's seasons and covariates."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Panel
from koopcast.models.forced_koopman.online_terms import changes_from_last_week
from koopcast.models.pretrained.context import squashed
from koopcast.operators.filters import exponential_averages
from koopcast.operators.harmonics import YEAR_DAYS, harmonics

_AVERAGE_HOURS = 8  # the half-life of a covariate's moving average; buildings respond to the last few hours too
# Both are in standard deviations from the covariate's mean.
_HINGE_DISTANCE = 0.6
_LARGEST_COVARIATE = 5
_SEASON_HARMONICS = 2
_EFFECT_TERMS = 3  # the size of `Drivers.effect`
RESPONSES = 6  # for each covariate: its value and its average, each as it is and through an upper and a lower hinge


def covariate_responses(panel: Panel) -> Tensor:
    """[1 or series, time, response]: the ways in which load may follow the covariates."""
    values = panel.covariates.clamp(-_LARGEST_COVARIATE, _LARGEST_COVARIATE)
    if values.shape[2]:
        values = torch.cat([values, exponential_averages(values.mT, [_AVERAGE_HOURS * panel.day / 24])[:, :, 0].mT], -1)
    return panel.by_series(
        torch.cat([values, (values - _HINGE_DISTANCE).relu(), (-values - _HINGE_DISTANCE).relu()], -1)
    )


class Drivers(NamedTuple):
    """What is known ahead of each target, as [window, target, ...]."""

    effect: Tensor  # changes in the weather's fitted effect, in the load's scale; zero if there is none
    changes: Tensor  # changes in the covariate responses
    levels: Tensor  # the covariates, their averages, and the season

    @classmethod
    def of(cls, days: LocalDays, seasonal: bool) -> Self:
        """The panel has derived `responses`, and may have derived `weather`."""
        panel = days.windows.panel
        signals = panel.derived["responses"]
        season = harmonics(days.at_targets(panel.calendar.days[panel.place]) / YEAR_DAYS, _SEASON_HARMONICS) * seasonal
        effect = season.new_zeros(*season.shape[:2], _EFFECT_TERMS)
        if "weather" in panel.derived:
            weather = panel.derived["weather"]
            day_before, latest = days.windows.gather(weather, -days.day - 1, 0).flatten(0, 1)[:, :: days.day].T
            effect[..., :2], effect[..., 2] = changes_from_last_week(days, weather), (latest - day_before)[:, None]
        levels = days.at_targets(signals)[..., : 2 * panel.covariates.shape[2]]
        return cls(effect, changes_from_last_week(days, signals), torch.cat([levels, season], -1))


class Adapter(nn.Module):
    """Adds to the network's hidden state, and adds gated weather effects to its median. Both start at zero."""

    def __init__(self, covariates: int, hidden: int, width: int) -> None:
        super().__init__()
        inputs = _EFFECT_TERMS + (2 * RESPONSES + 2) * covariates + 2 * _SEASON_HARMONICS
        self.features = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU())
        self.to_hidden = nn.Linear(inputs + hidden, width)
        self.gates = nn.Linear(width, _EFFECT_TERMS)
        for weights in (*self.to_hidden.parameters(), *self.gates.parameters()):
            nn.init.zeros_(weights)

    def forward(self, drivers: Drivers, unit: Tensor) -> Tensor:
        """[window, target, width], to add to the hidden state. `unit` is the network's, [window, 1, 1]."""
        inputs = torch.cat([squashed(drivers.effect / unit), drivers.changes.flatten(2), drivers.levels], -1)
        return self.to_hidden(torch.cat([inputs, self.features(inputs)], -1))
