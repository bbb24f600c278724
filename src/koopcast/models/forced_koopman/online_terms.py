"""The online operator's state and controls. Its output is what the network misses."""

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays
from koopcast.models.pretrained.adapter import RESPONSES, changes
from koopcast.operators.harmonics import harmonics, outer

STATES = 35
_DAILY_HARMONICS = 2  # the coefficients vary with the time of day through so many
_FADE_HOURS = (3, 24)  # and with the lead through these decays
_REACH_HOURS = 96  # by this lead the state has little left to say
_COVARIATE_SCALE = 3.0  # a larger input has a weaker prior, and weather is what a fit most often gets wrong
_LARGEST_INPUT = 30


def control_count(covariates: int, weather: bool) -> int:
    return 8 + 6 * weather + 4 * RESPONSES * covariates


def online_terms(days: LocalDays, roughness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The state and the controls, as [window, target, term], and the output's unit, as [window, target].

    The panel is split, and has derived `responses`. `roughness` is [window, 1]: the load's recent changes, in typical
    deviations of the fit. The unit follows it, so that the penalty still suits a load that has changed.
    """
    unit = days.at_targets(days.windows.panel.derived["amplitude"], 1.0) * roughness
    daily = harmonics(days.ahead / days.day, _DAILY_HARMONICS, days.windows.panel.load.dtype)
    state = _state(days, daily) / roughness[..., None]
    controls = _controls(days, torch.cat([torch.ones_like(daily[..., :1]), daily], -1), unit[..., None])
    return state.clamp(-_LARGEST_INPUT, _LARGEST_INPUT), controls.clamp(-_LARGEST_INPUT, _LARGEST_INPUT), unit


def _state(days: LocalDays, daily: Tensor) -> Tensor:
    """Delay coordinates of z: at the target's time of day and of week, and over the latest hours."""
    deviation, day, hour = days.windows.panel.derived["deviation"], days.day, days.day // 24
    week, weeks = days.same_time(deviation, 1, 7), days.same_time(deviation, 7, 3)
    yesterday, usual = week[..., :1], week.mean(-1, keepdim=True)
    same_time = [week[..., :2], usual, week.median(-1, keepdim=True).values, weeks[..., :1], weeks.mean(-1, True)]
    past = days.windows.gather(deviation, -7 * day, 0).flatten(0, 1)
    spans = (past[:, -1:], past[:, -3 * hour :], past[:, -day:], past, past[:, -day - 3 * hour : -day])
    latest = torch.stack([span.mean(1) for span in spans], -1)[:, None].expand(-1, week.shape[1], -1)
    lead = ((days.leads + 1) / hour).expand(len(days.windows.series), len(days.windows.origins), -1).flatten(0, 1)
    fades = torch.stack([(-lead / hours).exp() for hours in _FADE_HOURS], -1)
    by_lead = outer(torch.cat([latest, yesterday], -1), fades)
    by_hour = outer(torch.cat([usual, latest[..., 1:3]], -1), daily)
    return torch.cat([*same_time, latest, by_lead, by_hour], -1) * (-(lead / _REACH_HOURS).square()).exp()[..., None]


def _controls(days: LocalDays, daily: Tensor, unit: Tensor) -> Tensor:
    """How the calendar and the covariates at the target differ from those of the last week."""
    panel, derived, smooth = days.windows.panel, days.windows.panel.derived, daily[..., :3]
    day_off = changes(days, panel.calendar.day_off[panel.place].to(daily.dtype))[..., :1]
    controls = [smooth, day_off * smooth, changes(days, derived["response"] - derived.get("weather", 0)) / unit]
    if "weather" in derived:
        from_usual, from_latest = (changes(days, derived["weather"]) / unit).split(1, -1)
        controls += [from_usual * daily, from_latest]
    from_usual, from_latest = (_COVARIATE_SCALE * changes(days, derived["responses"])).unbind(-1)
    return torch.cat([*controls, outer(from_usual, smooth), from_latest], -1)
