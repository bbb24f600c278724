"""The default model's long memory: a ridge regression for each hour of the day and each day of the lead.

    load(target) = baseline + terms(origin, target) weights[day of the lead, hour of the target]

The baseline is the usual load at that time in the last weeks. The terms are other readings before the origin, the
calendar and the covariates. fit_hourly_regression.py solves for the weights, on years of history.
"""

import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import NEAR_DAYS, Panel, Shape
from koopcast.operators.filters import exponential_averages
from koopcast.operators.harmonics import YEAR_DAYS, harmonics, outer

REACH_DAYS = 4
PAST_DAYS = 21
_FADE_HOURS = (2.5, 10)
_HALF_LIFE_HOURS = (3, 24)
_YEAR_END = (-8, 1)  # in days from 1 January
OPT = dict(effect=1, raw=1, resp=0)

def signals_of(panel: Panel, curved: Tensor, straight: Tensor) -> Tensor:
    """[1 or series, time, signal]"""
    values = panel.covariates[..., curved | straight].clamp(-4, 4)
    if not values.shape[2]:
        return values[:1]
    half_lives = [hours * panel.day / 24 for hours in _HALF_LIFE_HOURS]
    views = torch.cat([values[..., None], exponential_averages(values.mT, half_lives).permute(0, 3, 1, 2)], -1)
    bent = views[:, :, curved[curved | straight]]
    softplus = nn.functional.softplus
    return panel.by_series(torch.cat([views, softplus(bent - 0.6, 3), softplus(-bent - 0.4, 3)], 2).flatten(2))


def regression_terms(days: LocalDays, seasonal: bool) -> tuple[Tensor, Tensor]:
    """The terms [window, target, term], and the baseline [window, target]."""
    panel, windows, day, hour = days.windows.panel, days.windows, days.day, days.day // 24
    derived = panel.derived
    load = derived["response"] + derived["amplitude"] * derived["deviation"]
    calendar = panel.calendar
    flags = [calendar.day_off, calendar.is_holiday & ~calendar.weekend, calendar.new_year == calendar.new_year.clamp(*_YEAR_END)]
    flags = torch.stack(flags, -1)[panel.place].to(load.dtype)
    last_days, last_weeks = days.same_time(load, 1, 7), days.same_time(load, 7, 3)
    flags_ahead, past_flags = days.at_targets(flags), days.same_time(flags, 1, 7)
    is_alike = (past_flags[..., 0] == flags_ahead[..., :1]) + 1e-6
    ordered, usual_week = last_days.sort(-1).values, last_weeks.median(-1).values
    baseline = (last_days.mean(-1) + usual_week) / 2

    # Means over the last step, three hours, day and week; and the same spans a day and a week before.
    totals = nn.functional.pad(load.double().cumsum(1), (1, 0))[windows.series]
    spans, backs = torch.tensor([1, 3 * hour, day, 7 * day]), torch.tensor([0, day, 7 * day])
    stops = (windows.origins[:, None, None] - backs[:, None]).clamp(min=1)
    starts = (stops - spans).clamp(min=0)
    means = ((totals[:, stops] - totals[:, starts]) / (stops - starts)).flatten(0, 1).to(load.dtype)[:, None]
    latest, changes = means[..., 0, :], (means[..., :1, :] - means[..., 1:, :]).flatten(2)
    smooth = (load + load.roll(hour, 1) + load.roll(2 * hour, 1)) / 3
    levels = [
        last_days[..., :3],
        ordered[..., ::3],
        last_weeks[..., :2],
        torch.stack([last_days.mean(-1), (last_days * is_alike).sum(-1) / is_alike.sum(-1)], -1),
        days.same_time(smooth, 1, 1),
        latest.expand(-1, baseline.shape[1], -1),
    ]
    levels = torch.cat(levels, -1) - baseline[..., None]
    changes = changes.expand(-1, baseline.shape[1], -1)
    lead_hours = ((days.leads + 1) / hour).expand(len(windows.series), len(windows.origins), -1).flatten(0, 1)
    fades = torch.stack([(-lead_hours / hours).exp() for hours in _FADE_HOURS], -1)
    fading = outer(torch.cat([levels[..., -4:-2], levels[..., :1], changes[..., (0, 1, 4, 5)]], -1), fades)

    places = panel.place[windows.series][:, None, None]
    columns = (windows.origins[:, None] + days.leads).clamp(max=panel.steps - 1)
    ahead = calendar[places, columns]
    near = ((ahead.holidays_near[..., None] >> torch.tensor([NEAR_DAYS - 1, NEAR_DAYS, NEAR_DAYS + 1])) % 2).flatten(0, 1)
    weekday = nn.functional.one_hot(ahead.days.floor().long() % 7, 7).flatten(0, 1)
    season = harmonics(ahead.days / YEAR_DAYS, 2, load.dtype).flatten(0, 1) * seasonal
    is_working = ~(ahead.day_off).flatten(0, 1)[..., None]
    bridge = is_working * (near[..., :1] * weekday[..., 1:2] + near[..., 2:] * weekday[..., 4:5])
    at_origin = windows.gather(flags[..., 1], -2 * hour - 1, -2 * hour).flatten(0, 1)[:, None].expand_as(bridge)
    summer = days.at_targets(calendar.summer[panel.place].to(load.dtype))
    summer_week = days.same_time(calendar.summer[panel.place].to(load.dtype), 7, 2).mean(-1)
    terms = [
        torch.stack([torch.full_like(baseline, 3), baseline, summer * seasonal, summer - summer_week], -1),
        levels, changes, fading, flags_ahead, past_flags[:, :, 0], days.same_time(flags[..., 1:], 7, 1)[:, :, 0],
        near, bridge, at_origin, weekday, 0.3 * season,
        levels[..., :1] * torch.cat([flags_ahead[..., :1], past_flags[:, :, 0, :1]], -1),
        baseline[..., None] * flags_ahead[..., :2],
    ]
    signals = [derived["regressors"]] if OPT["raw"] and derived["regressors"].shape[2] else []
    signals += [derived[name][..., None] for name in ("weather", "events") if name in derived and OPT["effect"]]
    if OPT["resp"]: signals.append(derived["response"][..., None])
    for signal in signals:
        now, before, week_before = days.at_targets(signal), days.same_time(signal, 1, 7), days.same_time(signal, 7, 1)[:, :, 0]
        from_latest, from_usual = now - before[:, :, 0], now - (before.mean(2) + week_before) / 2
        terms += [now, from_latest, from_usual, outer(torch.stack([from_latest[..., 0], from_usual[..., 0]], -1), season[..., :2])]
        first = signal[..., 0].expand(len(load), -1)
        then = torch.cat([windows.gather(first, -1 - back, -back) for back in (0, day, 7 * day)], -1).flatten(0, 1)[:, None]
        change = (then[..., :1] - then[..., 1:]).expand(-1, baseline.shape[1], -1)
        terms += [change, change * fades[..., 1:]]
    return torch.cat(terms, -1), baseline
