"""The lifting: learned observables of the covariates and the calendar, in which the load's response is linear."""

import torch
from torch import Tensor, nn

from koopcast.data.standard_weather import VARIABLES
from koopcast.models.pretrained.context import squashed
from koopcast.operators.filters import averages_by_day
from koopcast.operators.harmonics import harmonics

OBSERVABLES_OF_AN_OTHER = 4  # for each covariate that is not standard weather
DESCRIPTORS = 6  # further outputs, which are not regressed on. They tell the network what kind of hour a target is.
_HALF_LIFE_HOURS = (2.5, 10, 48)  # of each covariate's moving averages, since buildings store heat
_VIEWS = 1 + len(_HALF_LIFE_HOURS)
_DAILY_HARMONICS = 3
_CALENDAR_INPUTS = 2 * _DAILY_HARMONICS + 1
# For each standard variable: a usual value, a usual distance from it, and the range that it is clipped to.
_USUAL = (15, 8, 150, 0.5, 3.5, 250)
_SPREAD = (8, 8, 250, 0.4, 2.5, 300)
_RANGES = ((-50, -50, 0, 0, 0, 0), (55, 35, 1300, 1, 25, 1300))
_WIDTH, _WIDTH_FOR_OTHERS = 64, 16


class Lifting(nn.Module):
    """One MLP lifts all the weather together. A smaller one lifts each other covariate by itself."""

    def __init__(self, observables: int) -> None:
        super().__init__()
        self.observables = observables
        inputs = (_VIEWS + 1) * len(VARIABLES) + _CALENDAR_INPUTS
        self.weather = nn.ModuleList([nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _WIDTH)])
        self.from_weather = nn.Linear(_WIDTH, observables + DESCRIPTORS, bias=False)
        self.other = nn.Linear(_VIEWS + _CALENDAR_INPUTS, _WIDTH_FOR_OTHERS)
        self.from_other = nn.Linear(_WIDTH_FOR_OTHERS, OBSERVABLES_OF_AN_OTHER - 1, bias=False)

    def forward(self, covariates: Tensor, day_off: Tensor) -> tuple[Tensor, Tensor]:
        """The observables and the descriptors, each [site, day, hour, ...], from a `Forcing`'s fields.

        The weather's observables come first, followed by those of each other covariate in turn.
        """
        is_given = ~covariates[:, :, :1, :1].isnan()
        weather, others = covariates.tensor_split([len(VARIABLES)], 1)
        usual, spread, lowest, highest = weather.new_tensor([_USUAL, _SPREAD, *_RANGES])[..., None, None]
        values = torch.cat([(weather.clamp(lowest, highest) - usual) / spread, squashed(others)], 1).nan_to_num_()
        # [site, day, hour, column, view]
        views = torch.cat([values[None], averages_by_day(values, _HALF_LIFE_HOURS)]).permute(1, 3, 4, 2, 0)
        grid, is_given = views.shape[:3], is_given.permute(0, 2, 3, 1).to(values.dtype)
        hours = harmonics(torch.arange(24, device=values.device) / 24, _DAILY_HARMONICS, values.dtype)
        calendar = [hours.expand(*grid, -1), day_off[..., None, None].expand(*grid, 1).to(values.dtype)]

        has_weather, has_other = is_given.tensor_split([len(VARIABLES)], -1)
        hidden = torch.cat([views[..., : len(VARIABLES), :].flatten(3), has_weather.expand(*grid, -1), *calendar], -1)
        hidden = nn.functional.silu(self.weather[0](hidden))
        hidden = hidden + nn.functional.silu(self.weather[1](hidden))
        observables, descriptors = self.from_weather(hidden).split([self.observables, DESCRIPTORS], -1)
        lifted = [observables]
        for column in range(others.shape[1]):
            own = views[..., len(VARIABLES) + column, :]
            curves = self.from_other(nn.functional.silu(self.other(torch.cat([own, *calendar], -1))))
            lifted.append(torch.cat([own[..., :1], curves], -1) * has_other[..., column, None])
        return torch.cat(lifted, -1), descriptors
