"""Windows laid out as whole days on the local clock, so that one column is one time of day."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopcast.data.panel import NEAR_DAYS, Windows

_ROUNDING = 1e-3  # added before rounding down to a step, since the wall clock is a float
_PAST_A_CLOCK_CHANGE_HOURS = 2  # a day's calendar is read this many hours after its start


class DayCalendar(NamedTuple):
    """The calendar of each window's days: the past days, ending with today, and then the days ahead."""

    weekends: Tensor  # [window, day, near day]: from NEAR_DAYS before each day to as many after it
    holidays: Tensor  # [window, day, near day]
    new_year: Tensor  # [window, day]: days since the nearest 1 January
    has_holidays: Tensor  # [window, day]


class LocalDays:
    """Reads signals by local day and time of day, for chosen leads (the targets) of a batch of windows.

    In the results, the "window" axis has every origin of the first series, then every origin of the second, and so on.
    "Today" is the local day of the window's origin.
    """

    def __init__(self, windows: Windows, leads: Tensor | None = None) -> None:
        """`leads` is [origin, target]; None for the whole horizon."""
        panel = windows.panel
        self.windows = windows
        self.day = panel.day
        self._origins = windows.origins[:, None]
        self.leads = torch.arange(windows.horizon, device=panel.place.device)[None] if leads is None else leads
        # The clock is worked out for each place, as [place, origin, ...], and then shared by its series.
        self._places, self._place_of = panel.place[windows.series].unique(return_inverse=True)
        self._wall_clock = panel.calendar.days[self._places[:, None], windows.origins][..., None]
        self._now = (self._wall_clock * self.day + _ROUNDING).floor().long() % self.day
        self._past_columns: dict[int, Tensor] = {}
        self._same_time_columns: dict[tuple[int, int], Tensor] = {}

    @cached_property
    def now(self) -> Tensor:
        """[window]: the origin's time of day, in steps."""
        return self._by_window(self._now)[:, 0]

    @cached_property
    def ahead(self) -> Tensor:
        """[window, target]: each target's time on the wall clock, in steps from the start of today."""
        return self._by_window(self._now + self._clock_leads)

    @cached_property
    def leads_by_window(self) -> Tensor:
        """[window, target]."""
        return self.leads.expand(len(self.windows.series), len(self.windows.origins), -1).flatten(0, 1)

    def at_targets(self, signal: Tensor, fill: float = 0.0) -> Tensor:
        """A signal [1 or series, time, ...] at the targets: [window, target, ...]. Past its end, gives `fill`."""
        columns = (self._origins + self.leads)[None]
        values = self._read(signal, columns.clamp(max=signal.shape[1] - 1))
        if (beyond := columns >= signal.shape[1]).any():
            values[beyond.expand(len(self.windows.series), -1, -1).flatten(0, 1)] = fill
        return values

    def past(self, signal: Tensor, days: int, context: int | None = None) -> Tensor:
        """[series, time] to [window, day, time of day]. Today is the last day.

        Values are NaN from the origin on, and more than `context` steps before the origin.
        """
        if days not in self._past_columns:
            offsets = torch.arange((1 - days) * self.day, self.day, device=signal.device) - self._now
            self._past_columns[days] = torch.where(
                offsets < 0, self._origins + offsets - self._clock_shift(offsets), -1
            )
        columns = self._past_columns[days]
        earliest = 0 if context is None else (self._origins - context).clamp(min=0)
        unknown = (columns < earliest) | (columns >= self._origins)
        values = self._read(signal, columns.clamp(0, signal.shape[1] - 1))
        return values.masked_fill_(self._by_window(unknown), torch.nan).unflatten(1, (days, -1))

    def hourly_means(self, signal: Tensor, rows: Tensor, past_days: int, days: int, context: int) -> Tensor:
        """A signal [row, time, ...] that is known ahead, as [window, day, hour, ...]. `rows` gives each series' row.

        The first `past_days` of the `days` end with today. Past the context or the horizon, the nearest value repeats.
        """
        offsets = torch.arange(days * self.day, device=signal.device) - (past_days - 1) * self.day - self._now
        offsets = (offsets - self._clock_shift(offsets)).clamp(-context, self.windows.horizon - 1)
        columns = (self._origins + offsets).clamp(0, signal.shape[1] - 1)
        values = _columns_of(signal, rows, columns if len(columns) == 1 else columns[self._place_of])
        values = values.flatten(0, 1).unflatten(1, (days, 24, -1))
        return values.mean(3) if self.day > 24 else values[:, :, :, 0]

    def same_time(self, signal: Tensor, period_days: int, count: int, fill: float | None = None) -> Tensor:
        """[window, target, count, ...]: the latest values before the origin that are whole periods before each target.

        Times before the signal's start get `fill`, or the signal's first value if `fill` is None.
        """
        if (period_days, count) not in self._same_time_columns:
            period, leads = period_days * self.day, self._clock_leads[..., None]
            offsets = (leads % period - period * torch.arange(1, count + 1, device=signal.device)).flatten(2)
            columns = torch.minimum(self._origins + offsets - self._clock_shift(offsets), self._origins - 1)
            self._same_time_columns[period_days, count] = columns
        columns = self._same_time_columns[period_days, count]
        values = self._read(signal, columns.clamp(min=0))
        if fill is not None:
            values = values.masked_fill(self._by_window(columns < 0), fill)
        return values.unflatten(1, (-1, count))

    def calendar(self, past_days: int, days_ahead: int) -> DayCalendar:
        """The calendar of `past_days` days that end with today, and of `days_ahead` days after today."""
        device, day = self._now.device, self.day
        from_today = torch.arange(1 - past_days, days_ahead + 1, device=device)
        offsets = from_today * day - self._now
        midnights = self._origins + offsets - self._clock_shift(offsets + day // 2)
        starts = midnights + _PAST_A_CLOCK_CHANGE_HOURS * day // 24
        panel = self.windows.panel
        calendar = panel.calendar[self._places[:, None, None], starts.clamp(0, panel.steps - 1)]
        near = torch.arange(-NEAR_DAYS, NEAR_DAYS + 1, device=device)
        latest_week = calendar.weekend[..., past_days - 7 : past_days]
        fields = (
            latest_week[..., (from_today[:, None] + near - 1) % 7],
            (calendar.holidays_near[..., None] >> (near + NEAR_DAYS)) % 2 > 0,
            calendar.new_year,
            calendar.has_holidays,
        )
        return DayCalendar(*map(self._by_window, fields))

    @cached_property
    def _clock_leads(self) -> Tensor:
        """Each target's lead as the wall clock counts it, which differs after a clock change."""
        return (self.leads + self._clock_shift(self.leads)).clamp(min=0)

    def _clock_shift(self, offsets: Tensor) -> Tensor:
        """How many steps the wall clock has gained from clock changes, `offsets` steps from the origin."""
        panel = self.windows.panel
        columns = (self._origins + offsets).clamp(0, panel.steps - 1)
        passed = (_columns_of(panel.calendar.days, self._places, columns) - self._wall_clock) * self.day
        return passed.round().long() - (columns - self._origins)

    def _read(self, signal: Tensor, columns: Tensor) -> Tensor:
        """The signal at `columns` [1 or place, origin, column], as [window, column, ...].

        A signal with one row is shared by all the series.
        """
        columns = columns if len(columns) == 1 else columns[self._place_of]
        rows = self.windows.series if len(signal) > 1 else torch.zeros_like(self.windows.series)
        return _columns_of(signal, rows, columns).flatten(0, 1)

    def _by_window(self, values: Tensor) -> Tensor:
        """From [place, origin, ...] to [window, ...]."""
        return values.index_select(0, self._place_of).flatten(0, 1)


def _columns_of(signal: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """`signal[rows[:, None, None], columns]`, but faster."""
    if signal.ndim > 2 or signal.shape[1] > 4 * columns[0].numel():  # copying whole rows would not pay
        return signal[rows[:, None, None], columns]
    columns = columns.expand(len(rows), *columns.shape[-2:])
    return signal.index_select(0, rows).gather(1, columns.flatten(1)).view(columns.shape)
