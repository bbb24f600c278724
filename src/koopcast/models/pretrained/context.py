"""A history in units that are the same for any load, and what can be said of it without learning."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from koopcast.data.local_days import DayCalendar
from koopcast.data.panel import NEAR_DAYS
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.operators.harmonics import harmonics

# The unit is a blend of these mean changes. Each alone can vanish in a load that is far from steady.
_UNIT_SHARES = {"daily": 0.35, "weekly": 0.35, "lately": 0.15, "spread": 0.02, "roughness": 0.5}
_LEAST_UNIT = 1e-3  # in standard deviations of the load
_MONTH, _LATELY = 28, 5  # in days
_WORKING_DAYS, _DAYS_OFF = 15, 9  # the quartiles are of so many of the latest
_YEAR_END = ((-13, -9), (-8, -8), (-7, -7), (-6, -6), (-5, -2), (-1, -1), (0, 0), (1, 2), (3, 6))  # from 1 January
_RECENT_DAYS = 9  # the network sees each of these by itself
_SQUASH = 0.3  # inputs level off at its inverse

CALENDAR_FEATURES = 5 + (2 * NEAR_DAYS + 1) + len(_YEAR_END) + 2
DAY_FEATURES = CALENDAR_FEATURES + 11
WINDOW_FEATURES = 11 + 11 + 5 * _RECENT_DAYS + 12 + 2 * CALENDAR_FEATURES + 2 + 4


class MaskedValues(NamedTuple):
    """Values with zero at their gaps, and 1 where there is none. Sums of these are faster than sums past NaN."""

    values: Tensor
    known: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Self:
        return cls(values.nan_to_num(), (values == values).to(values.dtype))

    def days(self, first: int, stop: int | None = None) -> Self:
        return type(self)(self.values[:, first:stop], self.known[:, first:stop])

    def less(self, other: "MaskedValues | Tensor") -> Self:
        values, known = (
            (other.values, self.known * other.known) if isinstance(other, MaskedValues) else (other, self.known)
        )
        return type(self)((self.values - values) * known, known)

    def over(self, unit: Tensor) -> Self:
        return type(self)(self.values / unit, self.known)

    def mean(self, *dims: int) -> Tensor:
        return self.values.sum(dims) / self.known.sum(dims).clamp(min=1)

    def mean_size(self, *dims: int) -> Tensor:
        return self.values.abs().sum(dims) / self.known.sum(dims).clamp(min=1)


class Context:
    """Load is measured from `level`, in `unit`s. Days run through the past ones and then those ahead."""

    def __init__(self, history: NetworkInput) -> None:
        self.history, calendar = history, history.calendar
        weekend, self.holiday = calendar.weekends[..., NEAR_DAYS], calendar.holidays[..., NEAR_DAYS]
        self.day_off = weekend | self.holiday
        self.day_of_rest = self.holiday | (weekend & ~calendar.weekends[..., NEAR_DAYS + 1])  # like a Sunday
        self.age = torch.arange(PAST_DAYS - 1, -1, -1).to(history.hourly)
        self.calendar_features = _calendar_features(calendar).to(history.hourly.dtype)

        hourly = MaskedValues.of(history.hourly)
        self.coverage = hourly.known.mean(2)
        latest = self.coverage * 0.5 ** (self.age / 4)
        self.level = (hourly.mean(2) * latest).sum(1) / latest.sum(1).clamp(min=1e-12)
        hourly = hourly.less(self.level[:, None, None])
        sizes = self._change_sizes(hourly)
        self.unit = _LEAST_UNIT + torch.stack([share * sizes[name] for name, share in _UNIT_SHARES.items()]).sum(0)
        self.hourly = hourly.over(self.unit[:, None, None])
        self.at_times = MaskedValues.of(self.relative(history.at_times))
        self.last = MaskedValues.of(self.relative(history.last))
        self.up_to_now = MaskedValues(*(self._up_to_now(part) for part in self.hourly))
        apart = self.up_to_now.less(self.up_to_now.days(-1))
        self.unlikeness = _log(torch.where(apart.known.sum(2) > 0, apart.mean_size(2), 2))

        kinds = nn.functional.one_hot(self.day_off[:, :PAST_DAYS].long(), 2).to(self.age.dtype)
        weights = kinds.mT * 0.5 ** (self.age / 14)
        usual = (weights @ self.hourly.values) / (weights @ self.hourly.known + 1e-6)
        self.residual = self.hourly.less(kinds @ usual)  # from the usual working day, or day off
        self.day_features, self.window_features = self._features([size / self.unit for size in sizes.values()])

    def relative(self, load: Tensor) -> Tensor:
        shape = (-1, *[1] * (load.ndim - 1))
        return (load - self.level.view(shape)) / self.unit.view(shape)

    def quartiles(self) -> Tensor:
        """[window, working day or day off, time, quartile], of `at_times`."""
        day_off, order = self.day_off[:, :PAST_DAYS], (PAST_DAYS - self.age) * (self.coverage > 0)
        each = []
        for wanted, count in ((~day_off, _WORKING_DAYS), (day_off, _DAYS_OFF)):
            picked = (order * wanted).topk(count, dim=1)
            rows = picked.indices[..., None].expand(-1, -1, self.at_times.values.shape[2])
            values = self.history.at_times.gather(1, rows).masked_fill((picked.values == 0)[..., None], torch.nan)
            each.append(_quantiles(values, (0.25, 0.5, 0.75)))
        return self.relative(torch.stack(each, 1))

    def week_range(self) -> Tensor:
        """[window, time, 3]: the least, the median and the most of `at_times` over the last week."""
        week = self.history.at_times[:, -8:]
        oldest = torch.where(week[:, -1].isnan(), week[:, 0], week[:, -1])
        return self.relative(_quantiles(torch.cat([oldest[:, None], week[:, 1:-1]], 1), (0, 0.5, 1)))

    def _change_sizes(self, hourly: MaskedValues) -> dict[str, Tensor]:
        month, day_off = hourly.days(-_MONTH - 1), self.day_off[:, PAST_DAYS - _MONTH - 1 : PAST_DAYS]
        daily = month.days(1).less(month.days(0, -1))
        alike = (day_off[:, 1:] == day_off[:, :-1])[..., None]
        by_day = MaskedValues(*(part.abs().sum(2, keepdim=True) * alike for part in daily))
        return {
            "daily": by_day.mean(1, 2),
            "lately": by_day.days(-_LATELY).mean(1, 2),
            "weekly": month.days(7).less(month.days(0, -7)).mean_size(1, 2),
            "spread": month.mean_size(1, 2),
            "roughness": self.history.roughness,
            "any day": daily.mean_size(1, 2),
            "worst day": by_day.mean(2).amax(1),
        }

    def _up_to_now(self, hourly: Tensor) -> Tensor:
        """[window, past day, hour]: the 24 whole hours before the origin's time on each day."""
        shifts = nn.functional.pad(hourly.flatten(1), (24, 0)).unfold(1, PAST_DAYS * 24, 1)
        return shifts[torch.arange(len(hourly), device=hourly.device), self.history.now.long()].view_as(hourly)

    def _features(self, sizes: list[Tensor]) -> tuple[Tensor, Tensor]:
        """[window, past day, feature] and [window, feature]."""
        residual, calendar = self.residual, self.calendar_features[:, :PAST_DAYS]
        mean, size = residual.mean(2), residual.mean_size(2)
        quarters = squashed(MaskedValues(*(part.unflatten(2, (4, -1)) for part in residual)).mean(3))
        own = [self.coverage, squashed(mean), _log(size), squashed(self.hourly.mean(2) / 3), self.unlikeness]
        ages = [age.expand_as(mean) for age in (self.age.log1p() - 2, (-self.age / 3).exp())]
        days = torch.cat([calendar, torch.stack([*own, *ages], -1), quarters], -1)

        month = MaskedValues(*(part.flatten(1) for part in residual.days(-_MONTH - 1)))
        sizes += [month.days(lag).less(month.days(0, -lag)).mean_size(1) for lag in (1, 3)]
        sizes += [month.mean_size(1), mean[:, -_MONTH:].abs().mean(1)]
        level, soft = own[1], squashed(month.values)
        shape = soft - level[:, -_MONTH - 1 :].repeat_interleave(24, 1) * month.known
        lags = ((level, 1), (level, 2), (level, 7), (level.diff(), 1), (shape, 24), (shape, 168), (soft, 12))
        facts = [_autocorrelation(*pair) for pair in lags]
        facts += [soft.mean(1), self.coverage.mean(1), self.coverage[:, -15:].mean(1)]
        facts.append(self.history.calendar.has_holidays[:, PAST_DAYS - 1])
        recent = torch.stack([*own[:3], self.day_off[:, :PAST_DAYS], self.holiday[:, :PAST_DAYS]], -1)
        window = [
            _log(torch.stack(sizes, -1)),
            2 * torch.stack(facts, -1),
            recent[:, -_RECENT_DAYS:].flatten(1),
            quarters[:, -3:].flatten(1),
            calendar[:, -2:].flatten(1),
            torch.stack([self.last.known[:, -1], self.up_to_now.known[:, -1].mean(1)], -1),
            harmonics(self.history.now / 24, 2, mean.dtype),
        ]
        return days, torch.cat(window, -1)


def squashed(values: Tensor) -> Tensor:
    return nn.functional.softsign(_SQUASH * values) / _SQUASH


def _log(sizes: Tensor) -> Tensor:
    return (sizes + 0.1).log()


def _autocorrelation(values: Tensor, lag: int) -> Tensor:
    return (values[:, lag:] * values[:, :-lag]).sum(1) / (values.square().sum(1) + 0.1)


def _calendar_features(calendar: DayCalendar) -> Tensor:
    first, last = torch.tensor(_YEAR_END, device=calendar.new_year.device).T
    year_end = (calendar.new_year[..., None] >= first) & (calendar.new_year[..., None] <= last)
    before, today, after = (calendar.weekends | calendar.holidays)[..., NEAR_DAYS - 1 : NEAR_DAYS + 2].split(1, -1)
    weekends = calendar.weekends[..., NEAR_DAYS - 2 : NEAR_DAYS + 3]
    return torch.cat([weekends, calendar.holidays, year_end, before & ~today & after, today], -1)


def _quantiles(values: Tensor, shares: tuple[float, ...]) -> Tensor:
    """[window, day, time] to [window, time, share]; NaN where no day is known."""
    ordered = values.mT.sort(-1).values
    at = ((values == values).sum(1)[..., None] - 1).clamp(min=0) * values.new_tensor(shares)
    return (ordered.gather(-1, at.floor().long()) + ordered.gather(-1, at.ceil().long())) / 2
