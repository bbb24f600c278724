"""The inputs of the online operator, which forecasts the network's error as unit (A x + B u).

The state x describes the recent deviation z. The controls u describe how the target's calendar and covariates differ
from those of the last week. operators/online_dmdc.py learns A and B.
"""

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays
from koopcast.operators.harmonics import harmonics, outer

STATES = 35  # the number of terms that `_state` returns
_DAILY_HARMONICS = 2  # the coefficients vary with the time of day through this many harmonics
_FADE_HOURS = (3, 24)  # the coefficients vary with the lead through exponential decays with these time constants
_STATE_FADE_HOURS = 96  # the whole state fades over this lead, by which the recent deviation says little
_LARGEST_INPUT = 30  # states and controls are clipped to this size


def control_count(weather: bool) -> int:
    """The number of terms that `_controls` returns."""
    return 8 + 6 * weather


def online_terms(days: LocalDays, roughness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The state and the controls, as [window, target, term], and the output's unit, as [window, target].

    The panel is a prepared one. `roughness` is [window, 1]: how much the load has varied lately, over the fit's
    typical deviation. The unit grows with it, so that the ridge penalty still suits a load whose variation has changed.
    """
    unit = days.at_targets(days.windows.panel.derived["amplitude"], 1.0) * roughness
    daily = harmonics(days.ahead / days.day, _DAILY_HARMONICS, days.windows.panel.load.dtype)
    state = _state(days, daily) / roughness[..., None]
    controls = _controls(days, torch.cat([torch.ones_like(daily[..., :1]), daily], -1), unit[..., None])
    return state.clamp(-_LARGEST_INPUT, _LARGEST_INPUT), controls.clamp(-_LARGEST_INPUT, _LARGEST_INPUT), unit


def changes_from_last_week(days: LocalDays, signals: Tensor) -> Tensor:
    """[window, target, signal, 2]: each signal minus its 7-day mean and minus its latest value, at that time of day."""
    ahead, week = days.at_targets(signals), days.same_time(signals, 1, 7)
    return torch.stack([ahead - week.mean(2), ahead - week[:, :, 0]], -1)


def _state(days: LocalDays, daily: Tensor) -> Tensor:
    """Delay coordinates of z: at the target's time of day and of week, and over the latest hours."""
    deviation, day, hour = days.windows.panel.derived["deviation"], days.day, days.day // 24
    last_days, last_weeks = days.same_time(deviation, 1, 7), days.same_time(deviation, 7, 3)
    yesterday, usual = last_days[..., :1], last_days.mean(-1, keepdim=True)
    same_time = [
        last_days[..., :2],
        usual,
        last_days.median(-1, keepdim=True).values,
        last_weeks[..., :1],
        last_weeks.mean(-1, keepdim=True),
    ]

    # Means over the last step, three hours, day and week, and over the same three hours yesterday.
    past = days.windows.gather(deviation, -7 * day, 0).flatten(0, 1)
    spans = (past[:, -1:], past[:, -3 * hour :], past[:, -day:], past, past[:, -day - 3 * hour : -day])
    latest = torch.stack([span.mean(1) for span in spans], -1)[:, None].expand(-1, last_days.shape[1], -1)

    lead_hours = (days.leads_by_window + 1) / hour
    fades = torch.stack([(-lead_hours / hours).exp() for hours in _FADE_HOURS], -1)
    by_lead = outer(torch.cat([latest, yesterday], -1), fades)
    by_hour = outer(torch.cat([usual, latest[..., 1:3]], -1), daily)
    overall_fade = (-(lead_hours / _STATE_FADE_HOURS).square()).exp()
    return torch.cat([*same_time, latest, by_lead, by_hour], -1) * overall_fade[..., None]


def _controls(days: LocalDays, daily: Tensor, unit: Tensor) -> Tensor:
    """How the calendar and the covariates at the target differ from those of the last week."""
    panel, derived = days.windows.panel, days.windows.panel.derived
    smooth = daily[..., :3]  # the constant and the first daily harmonic
    day_off = changes_from_last_week(days, panel.calendar.day_off[panel.place].to(daily.dtype))[..., :1]
    without_weather = derived["response"] - derived.get("weather", 0)
    controls = [smooth, day_off * smooth, changes_from_last_week(days, without_weather) / unit]
    if "weather" in derived:
        from_usual, from_latest = (changes_from_last_week(days, derived["weather"]) / unit).split(1, -1)
        controls += [from_usual * daily, from_latest]
    return torch.cat(controls, -1)
