"""Normalises a window's past, so that any load looks alike to the network, and computes fixed features of it."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from koopcast.data.local_days import DayCalendar
from koopcast.data.panel import NEAR_DAYS
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.operators.harmonics import harmonics
from koopcast.operators.sorting import sorted_rows

# The unit is a weighted sum of these sizes of change. Any single size can be near zero even in a load that varies.
_UNIT_SHARES = {"daily": 0.35, "weekly": 0.35, "lately": 0.15, "spread": 0.02, "roughness": 0.5}
_LEAST_UNIT = 1e-3  # in standard deviations of the load
_MONTH_DAYS = 28  # the sizes of change are measured over this many days
_LATELY_DAYS = 5  # except the size named "lately", which uses this many
# The quartiles are taken over this many of the latest days of each kind.
_WORKING_DAYS = 15
_DAYS_OFF = 9
# Spans of days from 1 January, with both ends included. Each span is one calendar feature.
_YEAR_END = ((-13, -9), (-8, -8), (-7, -7), (-6, -6), (-5, -2), (-1, -1), (0, 0), (1, 2), (3, 6))
_RECENT_DAYS = 9  # the window's features describe each of this many latest days separately
_SQUASH = 0.3  # `squashed` levels off at 1 / this

CALENDAR_FEATURES = 5 + (2 * NEAR_DAYS + 1) + len(_YEAR_END) + 2
DAY_FEATURES = CALENDAR_FEATURES + 11
WINDOW_FEATURES = 11 + 11 + 5 * _RECENT_DAYS + 12 + 2 * CALENDAR_FEATURES + 2 + 4


class MaskedValues(NamedTuple):
    """`values` is 0 at gaps, and `known` is 0 at gaps and 1 elsewhere. These sum faster than values with NaN."""

    values: Tensor
    known: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Self:
        return cls(values.nan_to_num(), (values == values).to(values.dtype))

    def days(self, first: int, stop: int | None = None) -> Self:
        return type(self)(self.values[:, first:stop], self.known[:, first:stop])

    def minus(self, other: "MaskedValues | Tensor") -> Self:
        if isinstance(other, MaskedValues):
            known = self.known * other.known
            return type(self)((self.values - other.values) * known, known)
        return type(self)((self.values - other) * self.known, self.known)

    def divided_by(self, unit: Tensor) -> Self:
        return type(self)(self.values / unit, self.known)

    def mean(self, *dims: int) -> Tensor:
        return self.values.sum(dims) / self.known.sum(dims).clamp(min=1)

    def mean_size(self, *dims: int) -> Tensor:
        return self.values.abs().sum(dims) / self.known.sum(dims).clamp(min=1)


class Context:
    """A window's past as (load - `level`) / `unit`, and its features. `level` and `unit` are [window].

    The calendar's day axis runs through the past days, and then the days ahead.
    """

    def __init__(self, history: NetworkInput) -> None:
        self.history, calendar = history, history.calendar
        weekend, self.holiday = calendar.weekends[..., NEAR_DAYS], calendar.holidays[..., NEAR_DAYS]
        self.day_off = weekend | self.holiday
        self.day_of_rest = self.holiday | (weekend & ~calendar.weekends[..., NEAR_DAYS + 1])  # like a Sunday
        self.age = torch.arange(PAST_DAYS - 1, -1, -1).to(history.hourly)  # [past day], in days
        self.calendar_features = calendar_features(calendar).to(history.hourly.dtype)

        hourly = MaskedValues.of(history.hourly)
        self.coverage = hourly.known.mean(2)  # [window, past day]: the share of the hours that are known
        self.level, self.unit, sizes = _scale(history, hourly)
        self.hourly = hourly.minus(self.level[:, None, None]).divided_by(self.unit[:, None, None])
        self.at_times = MaskedValues.of(self.relative(history.at_times))
        self.last = MaskedValues.of(self.relative(history.last))
        self.up_to_now = MaskedValues(*(self._up_to_now(part) for part in self.hourly))
        self._describe(sizes)

    @staticmethod
    def level_and_unit(history: NetworkInput) -> tuple[Tensor, Tensor]:
        """The `level` and the `unit` alone, which take much less time than the whole context."""
        return _scale(history, MaskedValues.of(history.hourly))[:2]

    @torch.no_grad()
    def _describe(self, sizes: dict[str, Tensor]) -> None:
        """Sets the features. They only steer the network's gates, so no gradient need pass through them to the load."""
        # [window, past day]: how much the 24 hours before the origin's time on that day differ from the latest 24.
        apart = self.up_to_now.minus(self.up_to_now.days(-1))
        self.unlikeness = _soft_log(torch.where(apart.known.sum(2) > 0, apart.mean_size(2), 2))

        kinds = nn.functional.one_hot(self.day_off[:, :PAST_DAYS].long(), 2).to(self.age.dtype)
        weights = kinds.mT * 0.5 ** (self.age / 14)
        usual = (weights @ self.hourly.values) / (weights @ self.hourly.known + 1e-6)
        self.residual = self.hourly.minus(kinds @ usual)  # from the usual working day, or day off
        self.day_features, self.window_features = self._features([size / self.unit for size in sizes.values()])

    def relative(self, load: Tensor) -> Tensor:
        """(load - level) / unit, for load [window, ...]."""
        shape = (-1, *[1] * (load.ndim - 1))
        return (load - self.level.view(shape)) / self.unit.view(shape)

    def quartiles(self) -> Tensor:
        """[window, working day or day off, time, quartile], of `at_times`."""
        day_off, order = self.day_off[:, :PAST_DAYS], (PAST_DAYS - self.age) * (self.coverage > 0)
        by_kind = []
        for is_of_kind, count in ((~day_off, _WORKING_DAYS), (day_off, _DAYS_OFF)):
            picked = (order * is_of_kind).topk(count, dim=1)
            rows = picked.indices[..., None].expand(-1, -1, self.at_times.values.shape[2])
            values = self.history.at_times.gather(1, rows).masked_fill((picked.values == 0)[..., None], torch.nan)
            by_kind.append(_quantiles(values, (0.25, 0.5, 0.75)))
        return self.relative(torch.stack(by_kind, 1))

    def week_range(self) -> Tensor:
        """[window, time, 3]: the minimum, median and maximum of `at_times` over the last week."""
        week = self.history.at_times[:, -8:]
        # Today's reading where it is known, and otherwise that of a week ago.
        this_weekday = torch.where(week[:, -1].isnan(), week[:, 0], week[:, -1])
        return self.relative(_quantiles(torch.cat([this_weekday[:, None], week[:, 1:-1]], 1), (0, 0.5, 1)))

    def _up_to_now(self, hourly: Tensor) -> Tensor:
        """[window, past day, hour]: the 24 whole hours before the origin's time on each day."""
        shifts = nn.functional.pad(hourly.flatten(1), (24, 0)).unfold(1, PAST_DAYS * 24, 1)
        return shifts[torch.arange(len(hourly), device=hourly.device), self.history.now.long()].view_as(hourly)

    def _features(self, sizes: list[Tensor]) -> tuple[Tensor, Tensor]:
        """[window, past day, feature] and [window, feature]."""
        residual, calendar = self.residual, self.calendar_features[:, :PAST_DAYS]
        mean, size = residual.mean(2), residual.mean_size(2)
        quarters = squashed(MaskedValues(*(part.unflatten(2, (4, -1)) for part in residual)).mean(3))
        level = squashed(mean)
        basics = [self.coverage, level, _soft_log(size)]
        ages = [age.expand_as(mean) for age in (self.age.log1p() - 2, (-self.age / 3).exp())]
        per_day = [*basics, squashed(self.hourly.mean(2) / 3), self.unlikeness, *ages]
        days = torch.cat([calendar, torch.stack(per_day, -1), quarters], -1)

        month = MaskedValues(*(part.flatten(1) for part in residual.days(-_MONTH_DAYS - 1)))
        sizes += [month.days(lag).minus(month.days(0, -lag)).mean_size(1) for lag in (1, 3)]
        sizes += [month.mean_size(1), mean[:, -_MONTH_DAYS:].abs().mean(1)]
        soft = squashed(month.values)
        shape = soft - level[:, -_MONTH_DAYS - 1 :].repeat_interleave(24, 1) * month.known
        lags = ((level, 1), (level, 2), (level, 7), (level.diff(), 1), (shape, 24), (shape, 168), (soft, 12))
        facts = [_autocorrelation(*pair) for pair in lags]
        facts += [soft.mean(1), self.coverage.mean(1), self.coverage[:, -15:].mean(1)]
        facts.append(self.history.calendar.has_holidays[:, PAST_DAYS - 1])
        recent = torch.stack([*basics, self.day_off[:, :PAST_DAYS], self.holiday[:, :PAST_DAYS]], -1)
        window = [
            _soft_log(torch.stack(sizes, -1)),
            2 * torch.stack(facts, -1),
            recent[:, -_RECENT_DAYS:].flatten(1),
            quarters[:, -3:].flatten(1),
            calendar[:, -2:].flatten(1),
            torch.stack([self.last.known[:, -1], self.up_to_now.known[:, -1].mean(1)], -1),
            harmonics(self.history.now / 24, 2, mean.dtype),
        ]
        return days, torch.cat(window, -1)


@torch.no_grad()
def _scale(history: NetworkInput, hourly: MaskedValues) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """The recent level, the unit, and the sizes of change that make up the unit. Each is [window]."""
    latest = hourly.known.mean(2) * 0.5 ** (torch.arange(PAST_DAYS - 1, -1, -1).to(hourly.values) / 4)
    level = (hourly.mean(2) * latest).sum(1) / latest.sum(1).clamp(min=1e-12)
    sizes = _change_sizes(history, hourly.minus(level[:, None, None]))
    return level, _LEAST_UNIT + torch.stack([share * sizes[name] for name, share in _UNIT_SHARES.items()]).sum(0), sizes


def _change_sizes(history: NetworkInput, hourly: MaskedValues) -> dict[str, Tensor]:
    """Several measures [window] of how much the load has varied in the last four weeks."""
    month, calendar = hourly.days(-_MONTH_DAYS - 1), history.calendar
    day_off = (calendar.weekends | calendar.holidays)[:, PAST_DAYS - _MONTH_DAYS - 1 : PAST_DAYS, NEAR_DAYS]
    daily = month.days(1).minus(month.days(0, -1))
    alike = (day_off[:, 1:] == day_off[:, :-1])[..., None]
    by_day = MaskedValues(*(part.abs().sum(2, keepdim=True) * alike for part in daily))
    return {
        "daily": by_day.mean(1, 2),
        "lately": by_day.days(-_LATELY_DAYS).mean(1, 2),
        "weekly": month.days(7).minus(month.days(0, -7)).mean_size(1, 2),
        "spread": month.mean_size(1, 2),
        "roughness": history.roughness,
        "any day": daily.mean_size(1, 2),
        "worst day": by_day.mean(2).amax(1),
    }


def squashed(values: Tensor) -> Tensor:
    """Small values as they are, and large ones smoothly limited."""
    return nn.functional.softsign(_SQUASH * values) / _SQUASH


def _soft_log(sizes: Tensor) -> Tensor:
    return (sizes + 0.1).log()


def _autocorrelation(values: Tensor, lag: int) -> Tensor:
    return (values[:, lag:] * values[:, :-lag]).sum(1) / (values.square().sum(1) + 0.1)


def calendar_features(calendar: DayCalendar) -> Tensor:
    first, last = torch.tensor(_YEAR_END, device=calendar.new_year.device).T
    year_end = (calendar.new_year[..., None] >= first) & (calendar.new_year[..., None] <= last)
    before, today, after = (calendar.weekends | calendar.holidays)[..., NEAR_DAYS - 1 : NEAR_DAYS + 2].split(1, -1)
    weekends = calendar.weekends[..., NEAR_DAYS - 2 : NEAR_DAYS + 3]
    return torch.cat([weekends, calendar.holidays, year_end, before & ~today & after, today], -1)


def _quantiles(values: Tensor, shares: tuple[float, ...]) -> Tensor:
    """Quantiles over the known days: [window, day, time] to [window, time, share]. NaN where no day is known."""
    ordered = sorted_rows(values.mT)
    rank = ((values == values).sum(1)[..., None] - 1).clamp(min=0) * values.new_tensor(shares)
    return (ordered.gather(-1, rank.floor().long()) + ordered.gather(-1, rank.ceil().long())) / 2
