"""The default model's long memory: a ridge regression for each hour of the day and each day of the lead.

    load(target) = baseline + terms(origin, target) weights[day of the lead, hour of the target]

The baseline is the usual load at that time in the last three weeks. The terms are other readings before the origin, the
calendar and the covariates. fit_hourly_regression.py solves for the weights, on years of history.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import NEAR_DAYS, Panel, Shape
from koopcast.operators.filters import exponential_averages
from koopcast.operators.harmonics import YEAR_DAYS, harmonics, outer

REACH_DAYS = 3  # past this lead, the latest days say too little for this member to add to the others
PAST_DAYS = 21
_FADE_HOURS = (2.5, 10)  # the latest readings' weights fade over the lead, with these time constants
_YEAR_END = (-8, 1)  # in days from 1 January
_HALF_LIFE_HOURS = (3, 24)  # of the covariates' moving averages
_LARGEST_COVARIATE = 4  # in standard deviations
# A temperature's response bends above and below these values, in standard deviations from its mean.
_BENDS, _BEND_SHARPNESS = (0.6, -0.4), 3
# Scaling a term up weakens its ridge penalty.
_CONSTANT_SCALE, _SEASON_SCALE = 3.0, 0.3
_TERMS_AT_ONCE = 4096  # targets; it keeps the terms in the processor's cache


class HourlyRegression(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        lead_days = min(-(-shape.horizon // shape.day), REACH_DAYS)
        self.weights: Tensor = nn.Buffer(torch.zeros(shape.series, 24 * lead_days, 0))  # [series, group, term]
        self.is_curved: Tensor = nn.Buffer(torch.zeros(shape.covariates, dtype=torch.bool))  # true for temperatures
        self.is_used: Tensor = nn.Buffer(torch.zeros(shape.covariates, dtype=torch.bool))

    def prepared(self, panel: Panel) -> Panel:
        """A split panel (linear_system.py), with the derived `regressors` [1 or series, time, regressor]."""
        values = panel.covariates[..., self.is_used].clamp(-_LARGEST_COVARIATE, _LARGEST_COVARIATE)
        if not values.shape[2]:
            return panel
        averages = exponential_averages(values.mT, [hours * panel.day / 24 for hours in _HALF_LIFE_HOURS])
        views = torch.cat([values[..., None], averages.permute(0, 3, 1, 2)], -1)
        curved = views[:, :, self.is_curved[self.is_used]]
        bends = [nn.functional.softplus(side, _BEND_SHARPNESS) for side in (curved - _BENDS[0], _BENDS[1] - curved)]
        regressors = panel.by_series(torch.cat([views, *bends], 2).flatten(2))
        return replace(panel, derived=panel.derived | {"regressors": regressors})

    def forward(self, days: LocalDays) -> Tensor:
        """[window, target]. It is NaN past the reach."""
        windows, reach = days.windows, self.weights.shape[1] // 24 * days.day
        forecast = windows.panel.load.new_full(days.ahead.shape, torch.nan)
        leads = days.leads[:, : int((days.leads < reach).sum(1).max())]
        if not leads.numel():
            return forecast
        parts = []
        for series in windows.series.split(max(_TERMS_AT_ONCE // (len(windows.origins) * leads.shape[1]), 1)):
            near = LocalDays(replace(windows, series=series), leads.clamp(max=reach - 1))
            terms, baseline = regression_terms(near)
            rows = series.repeat_interleave(len(windows.origins))[:, None]
            parts.append(baseline + (terms * self.weights[rows, groups_of(near)]).sum(-1))
        forecast[:, : leads.shape[1]] = torch.cat(parts)
        return forecast.masked_fill(days.leads_by_window >= reach, torch.nan)


def groups_of(days: LocalDays) -> Tensor:
    """[window, target]: which regression forecasts each target."""
    return 24 * (days.leads_by_window // days.day) + days.ahead // (days.day // 24) % 24


def regression_terms(days: LocalDays) -> tuple[Tensor, Tensor]:
    """The terms [window, target, term], and the baseline [window, target]."""
    panel, derived, hour = days.windows.panel, days.windows.panel.derived, days.day // 24
    load = derived["response"] + derived["amplitude"] * derived["deviation"]  # with its gaps filled
    calendar = panel.calendar
    is_year_end = calendar.new_year == calendar.new_year.clamp(*_YEAR_END)
    flags = torch.stack([calendar.day_off, calendar.is_holiday & ~calendar.weekend, is_year_end], -1)
    flags = flags[panel.place if len(flags) > 1 else slice(None)].to(load.dtype)
    flags_ahead, past_flags = days.at_targets(flags), days.same_time(flags, 1, 7)
    fades = (-(days.leads_by_window[..., None] + 1) / hour / load.new_tensor(_FADE_HOURS)).exp()
    season = harmonics(days.at_targets(calendar.days[panel.place]) / YEAR_DAYS, 2, load.dtype)

    last_days, last_weeks = days.same_time(load, 1, 7), days.same_time(load, 7, 3)
    baseline = (last_days.mean(-1) + last_weeks.median(-1).values) / 2
    is_alike = (past_flags[..., 0] == flags_ahead[..., :1]) + 1e-6
    latest, changes = (values.expand(-1, baseline.shape[1], *values.shape[2:]) for values in _latest_means(days, load))
    levels = [
        last_days[..., :3],
        last_days.sort(-1).values[..., ::3],  # the lowest, the median and the highest
        last_weeks[..., :2],
        torch.stack([last_days.mean(-1), (last_days * is_alike).sum(-1) / is_alike.sum(-1)], -1),
        latest,
    ]
    departures = torch.cat(levels, -1) - baseline[..., None]
    yesterday, last_hours = departures[..., :1], latest[..., :2] - baseline[..., None]
    terms = [
        torch.stack([torch.full_like(baseline, _CONSTANT_SCALE), baseline], -1),
        departures,
        changes.flatten(2),
        outer(torch.cat([last_hours, yesterday, changes[..., :2].flatten(2)], -1), fades),
        yesterday * torch.cat([flags_ahead[..., :1], past_flags[:, :, 0, :1]], -1),
        baseline[..., None] * flags_ahead[..., :2],
        flags_ahead,
        past_flags[:, :, 0],
        days.same_time(flags[..., 1:], 7, 1)[:, :, 0],
        _SEASON_SCALE * season,
        *_calendar_terms(days),
    ]
    if "regressors" in derived:
        terms += _covariate_terms(days, derived["regressors"], season[..., :2], fades[..., 1:])
    if "events" in derived:
        events = derived["events"]
        usual = (days.same_time(events, 1, 7).mean(-1) + days.same_time(events, 7, 3).median(-1).values) / 2
        terms.append(days.same_time(events, 1, 1) - usual[..., None])
        baseline = baseline + days.at_targets(events) - usual
    return torch.cat(terms, -1), baseline


def _latest_means(days: LocalDays, load: Tensor) -> tuple[Tensor, Tensor]:
    """Means over the last step, three hours, day and week, and their changes since a day and a week before.

    The means are [window, 1, span], and the changes [window, 1, day or week, span].
    """
    day, device = days.day, load.device
    past = days.windows.gather(load, -14 * day, 0).flatten(0, 1)
    totals = nn.functional.pad(past.flip(1).cumsum(1), (1, 0))
    spans, backs = (
        torch.tensor([1, day // 8, day, 7 * day], device=device),
        torch.tensor([[0], [day], [7 * day]], device=device),
    )
    means = ((totals[:, backs + spans] - totals[:, backs]) / spans)[:, None]
    return means[:, :, 0], means[:, :, :1] - means[:, :, 1:]


def _calendar_terms(days: LocalDays) -> list[Tensor]:
    """The weekday, the holidays near the target and at the origin, and summer time."""
    panel, windows, dtype = days.windows.panel, days.windows, days.windows.panel.load.dtype
    calendar = panel.calendar[panel.place if len(panel.calendar.days) > 1 else slice(None)]
    weekday = nn.functional.one_hot(days.at_targets(calendar.days).floor().long() % 7, 7)
    bits = torch.arange(NEAR_DAYS - 1, NEAR_DAYS + 2, device=weekday.device)
    near = (days.at_targets(calendar.holidays_near)[..., None] >> bits) % 2  # yesterday, today and tomorrow
    # Days are counted from a Thursday. A bridge is a Friday after a holiday, or a Monday before one.
    bridge = (1 - near[..., 1:2]) * (near[..., :1] * weekday[..., 1:2] + near[..., 2:] * weekday[..., 4:5])
    late_evening = (windows.origins - days.day // 12 - 1).clamp(min=0)
    was_holiday = panel.calendar.is_holiday[panel.place[windows.series][:, None], late_evening].view(-1, 1, 1)
    summer = calendar.summer.to(dtype)
    clock = days.at_targets(summer)
    clock_change = clock - days.same_time(summer, 7, 2).mean(-1)
    return [weekday, near, bridge, was_holiday.expand_as(bridge), torch.stack([clock, clock_change], -1)]


def _covariate_terms(days: LocalDays, regressors: Tensor, season: Tensor, fade: Tensor) -> list[Tensor]:
    """Each regressor at the target, and its change since the times whose load is among the terms."""
    now, last_days = days.at_targets(regressors), days.same_time(regressors, 1, 7)
    usual = (last_days.mean(2) + days.same_time(regressors, 7, 1)[:, :, 0]) / 2
    changes = torch.stack([now - last_days[:, :, 0], now - usual], -1)
    first = regressors[..., 0].expand(len(days.windows.panel.load), -1)
    lately = _latest_means(days, first)[1][..., 0].expand(-1, now.shape[1], -1)
    return [now, changes.flatten(2), outer(changes[:, :, 0], season), lately, lately * fade]
