"""The weather gain: the factor by which the fitted weather effect must be scaled to match the recent load.

With it, a poor or outdated weather fit cannot distort the network's input for long.
"""

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import NEAR_DAYS

_USUAL_GAIN = 0.9  # a fitted effect is a little too large on new days
_PRIOR_DAYS = 3.0  # the usual gain counts as this many days on which the effect changes as much as the other load
_HALF_LIFE_DAYS = 14
_LAG_DAYS = (1, 2, 7)
_CONCENTRATION = 4.0  # of the von Mises kernel that smooths the gain; it spans about two hours either side


def weather_gain(days: LocalDays, load: Tensor, effect: Tensor) -> Tensor:
    """[window, time of day], by robust regression of the load's changes on the effect's, between like days.

    Working days are compared with working days, and days off with days off. `load` and `effect` are [window, past day,
    time of day], as `days.past` gives them.
    """
    past_days, stride = load.shape[1], days.day // 24
    calendar = days.calendar(past_days, 0)
    day_off = (calendar.weekends | calendar.holidays)[..., NEAR_DAYS]
    effect = effect[..., ::stride].nan_to_num()
    rest = load[..., ::stride] - _USUAL_GAIN * effect
    daily_decay = 0.5 ** (1 / _HALF_LIFE_DAYS)
    moments = load.new_zeros(2, len(load), 24)
    for lag in _LAG_DAYS:
        surprise, change = rest[:, lag:] - rest[:, :-lag], effect[:, lag:] - effect[:, :-lag]
        usable = (surprise == surprise) & (day_off[:, lag:] == day_off[:, :-lag])[..., None]
        surprise, ages = surprise.nan_to_num() * usable, torch.arange(past_days - lag, device=load.device).flip(0)
        noise = surprise.abs().sum((1, 2), keepdim=True) / usable.sum((1, 2), keepdim=True).clamp(min=1) + 1e-4
        weighted = change * usable * daily_decay ** ages[:, None] / (torch.maximum(surprise.abs(), noise) * noise)
        moments += torch.stack([(weighted * surprise).sum(1), (weighted * change).sum(1)]) / len(_LAG_DAYS)
    angles = 2 * torch.pi * torch.arange(days.day, device=load.device) / days.day
    kernel = (_CONCENTRATION * (angles[::stride, None] - angles).cos()).softmax(0)
    covariance, variance = moments @ kernel
    return _USUAL_GAIN + covariance / (variance + _PRIOR_DAYS)
