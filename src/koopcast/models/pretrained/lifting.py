"""The lifting: learned observables of the covariates and the calendar, in which the load's response is linear."""

import torch
from torch import Tensor, nn

from koopcast.data.standard_weather import VARIABLES
from koopcast.models.pretrained.context import squashed
from koopcast.operators.filters import averages_by_day
from koopcast.operators.harmonics import harmonics

OBSERVABLES_OF_AN_OTHER = 3  # for each covariate that is not standard weather
DESCRIPTORS = 4  # further outputs, which are not regressed on. They tell the network what kind of hour a target is.
_HALF_LIFE_HOURS = (2.5, 10, 48)  # of each covariate's moving averages, since buildings store heat
_VIEWS = 1 + len(_HALF_LIFE_HOURS)
_DAILY_HARMONICS = 4
_CALENDAR_INPUTS = 2 * _DAILY_HARMONICS + 1
# For each standard variable: a usual value, a usual distance from it, and the range that it is clipped to.
_USUAL = (15, 8, 150, 0.5, 3.5, 250)
_SPREAD = (6, 8, 200, 0.4, 2, 300)
_RANGES = ((-50, -50, 0, 0, 0, 0), (55, 35, 1300, 1, 25, 1300))
_WIDTH, _WIDTH_FOR_OTHERS = 48, 8


class Lifting(nn.Module):
    """One MLP lifts all the weather together. A smaller one lifts each other covariate by itself."""

    def __init__(self, observables: int) -> None:
        super().__init__()
        self.observables = observables
        self.first = nn.Linear((_VIEWS + 1) * len(VARIABLES) + _CALENDAR_INPUTS, _WIDTH)
        self.second = nn.Linear(_WIDTH, _WIDTH)
        self.from_weather = nn.Linear(_WIDTH, DESCRIPTORS + observables, bias=False)
        self.other = nn.Linear(_VIEWS + _CALENDAR_INPUTS, _WIDTH_FOR_OTHERS)
        self.from_other = nn.Linear(_WIDTH_FOR_OTHERS, OBSERVABLES_OF_AN_OTHER - 1, bias=False)

    def forward(self, covariates: Tensor, day_off: Tensor) -> Tensor:
        """[site, hour, output], from a `Forcing`'s fields. The hours run through all the days.

        The outputs are the descriptors, the weather's observables, and then those of each other covariate in turn.
        """
        sites, _, days, _ = covariates.shape
        is_given = ~covariates[:, :, :1, :1].isnan()
        weather, others = covariates.tensor_split([len(VARIABLES)], 1)
        usual, spread, lowest, highest = weather.new_tensor([_USUAL, _SPREAD, *_RANGES])[..., None, None]
        values = torch.cat([(weather.clamp(lowest, highest) - usual) / spread, squashed(others)], 1).nan_to_num_()
        averages = averages_by_day(values, _HALF_LIFE_HOURS)
        views = torch.stack([values, *averages], 2).flatten(3)  # [site, column, view, hour]
        daily = harmonics(torch.arange(24, device=values.device) / 24, _DAILY_HARMONICS, values.dtype).T.repeat(1, days)
        calendar = [daily.expand(sites, -1, -1), day_off.repeat_interleave(24, 1)[:, None].to(values.dtype)]
        has_weather, has_other = is_given[..., 0].to(values.dtype).tensor_split([len(VARIABLES)], 1)

        inputs = [views[:, : len(VARIABLES)].flatten(1, 2), has_weather.expand(-1, -1, 24 * days), *calendar]
        hidden = nn.functional.silu(_applied(self.first, inputs))
        outputs = [self.from_weather(hidden + nn.functional.silu(self.second(hidden)))]
        for own, is_there in zip(views[:, len(VARIABLES) :].unbind(1), has_other.split(1, 1), strict=False):
            curves = self.from_other(nn.functional.silu(_applied(self.other, [own, *calendar])))
            outputs += [own[:, 0, :, None], curves * is_there]
        return torch.cat(outputs, -1) if len(outputs) > 1 else outputs[0]


def _applied(layer: nn.Linear, inputs: list[Tensor]) -> Tensor:
    """[site, hour, output], from inputs [site, input, hour]. They are much faster to join in that layout."""
    joined = torch.cat(inputs, 1).mT
    return torch.baddbmm(layer.bias, joined, layer.weight.T.expand(len(joined), -1, -1))
