"""A window's past in the form that the network reads, which is the same whatever the data's step length."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from koopcast.data.local_days import DayCalendar, LocalDays

PAST_DAYS = 57  # eight weeks, and today
_ROUGHNESS_DAYS = 8


class NetworkInput(NamedTuple):
    """The past load and the times that the network reads, for a batch of windows.

    "Today" is the origin's local day, and times are in hours from its start. A reading is NaN if it is missing, or if
    it lies at or after the origin.
    """

    hourly: Tensor  # [window, past day, hour]
    at_times: Tensor  # [window, past day, time]: the readings at the targets' times of day
    last: Tensor  # [window, past day]: the reading before the origin's time of day
    roughness: Tensor  # [window]: how much the readings within an hour change from day to day
    now: Tensor  # [window]: the origin's time
    ahead: Tensor  # [window, target]: each target's time
    time_of: Tensor  # [window, target]: each target's column of `at_times`
    times: Tensor  # [window, time]: the times of day of `at_times`
    step: Tensor  # [window]: the length of the data's step
    calendar: DayCalendar

    @classmethod
    def of(cls, days: LocalDays, load: Tensor, days_ahead: int | None = None) -> Self:
        """`load` is as `days.past` gives it. Inputs can be `joined` only if they have the same `days_ahead`."""
        day, hour, ahead = days.day, days.day // 24, days.ahead
        hourly, roughness = load, load.new_zeros(len(load))
        if hour > 1:
            by_hour = load.unflatten(2, (24, hour))
            hourly = by_hour.nansum(3) / (by_hour == by_hour).sum(3)
            within = by_hour[:, -_ROUGHNESS_DAYS:] - hourly[:, -_ROUGHNESS_DAYS:, :, None]
            roughness = within.diff(dim=1).abs().nanmean((1, 2, 3)).nan_to_num()
        at_times, time_of = load, ahead % day
        times = torch.arange(day, device=load.device).expand(len(load), -1)
        if ahead.shape[1] < day:
            at_times = load.gather(2, time_of[:, None].expand(-1, PAST_DAYS, -1))
            times, time_of = time_of, torch.arange(ahead.shape[1], device=load.device).expand_as(ahead)
        before_now = days.now[:, None] - 1 + day * torch.arange(PAST_DAYS, device=load.device)
        last = load.flatten(1).gather(1, before_now.clamp(min=0))
        calendar = days.calendar(PAST_DAYS, int(ahead.max()) // day if days_ahead is None else days_ahead)
        now, ahead, times = ((steps / hour).to(load.dtype) for steps in (days.now, ahead, times))
        return cls(
            hourly, at_times, last, roughness, now, ahead, time_of, times, torch.full_like(now, 1 / hour), calendar
        )

    def minus(self, effect: Tensor) -> tuple[Self, Tensor]:
        """This input less an `effect` [window, day, hour] on the calendar's days, and the effect at the targets."""
        hourly, midnights = effect.flatten(1), 24 * torch.arange(PAST_DAYS, device=effect.device)

        def during_steps(starts: Tensor) -> Tensor:
            """The effect, interpolated to the steps that start at these hours [window, ...] of the whole window."""
            position = (starts.flatten(1) + (self.step[:, None] - 1) / 2).clamp(0, hourly.shape[1] - 1)
            before, after = (hourly.gather(1, column.long()) for column in (position.floor(), position.ceil()))
            return torch.lerp(before, after, position.frac()).view_as(starts)

        rest = self._replace(
            hourly=self.hourly - effect[:, :PAST_DAYS],
            at_times=self.at_times - during_steps(self.times[:, None] + midnights[:, None]),
            last=self.last - during_steps((self.now - self.step)[:, None] + midnights),
        )
        return rest, during_steps(self.ahead + midnights[-1])

    @classmethod
    def joined(cls, inputs: list[Self]) -> Self:
        *tensors, calendars = zip(*inputs, strict=True)
        return cls._make([*map(torch.cat, tensors), DayCalendar(*map(torch.cat, zip(*calendars, strict=True)))])
