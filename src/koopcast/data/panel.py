"""Scaled load, its calendar and its covariates as tensors, and windows that index into them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Self

import torch
from torch import Tensor

NEAR_DAYS = 4  # how far either side `Calendar.holidays_near` looks
GOLDEN_FRACTION = (5**0.5 - 1) / 2  # the golden ratio's fractional part, whose multiples spread evenly over a cycle
_MIDYEAR = 180  # days from 1 January, for a day that is to count as far from the year's end
_YEAR_END_REACH = 21  # no model has a year's-end effect this many days or more from 1 January
_MOST_SERIES_UNPOOLED = 100  # more series share their operators, which saves time and space
DAYS_FOR_SEASONS = 330  # a shorter record cannot tell the season from the weather


@dataclass(frozen=True)
class Shape:
    """The size of a forecasting task.

    Parameters
    ----------
    series : int
        The number of series that are fitted together.
    day, horizon, history : int
        The number of steps in a day, in the horizon and in the history.
    covariates : int
        The number of covariates.
    """

    series: int
    day: int
    horizon: int
    history: int
    covariates: int

    @property
    def is_large(self) -> bool:
        """Whether there are enough series for a model to pool what it learns, in place of learning it for each."""
        return self.series > _MOST_SERIES_UNPOOLED


@dataclass(eq=False)
class Calendar:
    """The local calendar. Every field is [place, time]."""

    days: Tensor  # the wall clock, in days since 1970 (float64)
    summer: Tensor  # daylight saving time is in force
    weekend: Tensor
    holiday: Tensor  # [..., 3]: the kind of holiday today, tomorrow and yesterday; 0 for none
    new_year: Tensor  # days since the nearest 1 January
    holidays_near: Tensor  # bit n is set if the day at an offset of (n - NEAR_DAYS) days is a holiday
    has_holidays: Tensor  # the place's holidays are known, so an unmarked day is really not a holiday

    @property
    def is_holiday(self) -> Tensor:
        return self.holiday[..., 0] != 0

    @property
    def day_off(self) -> Tensor:
        return self.weekend | self.is_holiday

    @property
    def has_rare_days(self) -> bool:
        """Whether any day is near a holiday or the year's end."""
        return bool(self.holidays_near.any() or (self.new_year.abs() < _YEAR_END_REACH).any())

    def ordinary(self, days: Tensor | bool = True) -> Self:
        """The calendar with holidays and the year's end removed where `days` [place, time] is true."""
        kept = ~torch.as_tensor(days).expand_as(self.new_year)
        return replace(
            self,
            holiday=self.holiday * kept[..., None],
            holidays_near=self.holidays_near * kept,
            new_year=torch.where(kept, self.new_year, _MIDYEAR),
        )

    def __getitem__(self, index: object) -> Self:
        return type(self)(*(getattr(self, part.name)[index] for part in fields(self)))

    def to(self, device: torch.device) -> Self:
        return type(self)(*(getattr(self, part.name).to(device) for part in fields(self)))


@dataclass(eq=False)
class Panel:
    """Several series on one time axis, with everything that a model may read."""

    load: Tensor  # [series, time], scaled; NaN where unknown
    covariates: Tensor  # [row, time, covariate], scaled; series with equal covariates share a row
    covariate_rows: Tensor  # [series]: each series' row of `covariates`
    calendar: Calendar
    place: Tensor  # [series]: each series' row of `calendar`
    day: int  # steps in a day
    first_step: int  # steps from 1970 to the first column, for phases that ignore the local clock
    log_slope: Tensor  # [series]: how much the load's log grows for each unit of scaled load; 0 if no log was taken
    derived: dict[str, Tensor] = field(default_factory=dict)  # a predictor's own signals, each [row, time, ...]
    # [series, time, issue, 2], newest issue first: the rival's scaled value, and the longest lead at which it is known
    rival: Tensor | None = None

    @property
    def steps(self) -> int:
        return self.load.shape[1]

    @property
    def covers_seasons(self) -> bool:
        return self.steps >= DAYS_FOR_SEASONS * self.day

    def by_series(self, signal: Tensor) -> Tensor:
        """[1 or series, ...], from a signal that has the rows of `covariates`."""
        return signal if len(signal) == 1 else signal[self.covariate_rows]

    def span(self, first: int, stop: int) -> Self:
        """The panel's columns from `first` up to `stop`."""
        return replace(
            self,
            load=self.load[:, first:stop],
            covariates=self.covariates[:, first:stop],
            calendar=self.calendar[:, first:stop],
            first_step=self.first_step + first,
            derived={name: signal[:, first:stop] for name, signal in self.derived.items()},
            rival=None if self.rival is None else self.rival[:, first:stop],
        )

    def to(self, device: torch.device) -> Self:
        if self.load.device == device:
            return self
        names = ("load", "covariates", "covariate_rows", "calendar", "place", "log_slope")
        moved = {name: getattr(self, name).to(device) for name in names}
        return replace(self, derived={name: signal.to(device) for name, signal in self.derived.items()}, **moved)


@dataclass(eq=False)
class Windows:
    """A batch: some series at some origins. Values are gathered on request as [series, origin, time]."""

    panel: Panel
    series: Tensor
    origins: Tensor  # the column of each window's first forecast step
    horizon: int

    @classmethod
    def at(cls, panel: Panel, origins: Tensor | list[int], horizon: int) -> Self:
        """Every series of the panel at each origin."""
        device = panel.load.device
        series = torch.arange(len(panel.load), device=device)
        return cls(panel, series, torch.as_tensor(origins, device=device), horizon)

    def past(self, steps: int) -> Tensor:
        """The scaled load before each origin, oldest first, with NaN at gaps: (series, origins, steps).

        Parameters
        ----------
        steps : int
            At most the predictor's `context`.
        """
        return self.gather(self.panel.load, -steps, 0, fill=torch.nan)

    def signals(self, steps: int) -> list[Tensor]:
        """`past`, and any other past signals that a subclass adds to help the forecast."""
        return [self.past(steps)]

    def target(self) -> Tensor:
        """The scaled load from each origin on: (series, origins, horizon). All NaN when forecasting."""
        return self.gather(self.panel.load, 0, self.horizon, fill=torch.nan)

    def gather(self, signal: Tensor, first: int, stop: int, fill: float = 0.0) -> Tensor:
        """Steps `first` to `stop` from each origin of a [series, time] signal, as [series, origin, time]."""
        return sliding(signal, self.series, self.origins + first, stop - first, fill)

    def calendar(self, first: int, stop: int, every: int = 1) -> Calendar:
        """The local calendar. Its `days` and `weekend` are (series, origins, time), and `holiday` is (..., 3).

        Parameters
        ----------
        first, stop : int
            In steps from the origin, as in a slice. Negative steps lie before the origin.
        every : int, default=1
            The stride.
        """
        places = self.panel.place[self.series][:, None, None]
        return self.panel.calendar[places, self._columns(first, stop)[:, ::every]]

    def wall_clock(self, first: int, stop: int) -> Tensor:
        """The calendar's `days` alone."""
        return self.panel.calendar.days[self.panel.place[self.series][:, None, None], self._columns(first, stop)]

    def covariates(self, first: int, stop: int) -> Tensor:
        """The scaled covariates, with no gaps: (series, origins, time, covariates).

        Parameters
        ----------
        first, stop : int
            In steps from the origin, as in a slice. Negative steps lie before the origin.
        """
        return self.panel.covariates[self.panel.covariate_rows[self.series][:, None, None], self._columns(first, stop)]

    def narrowed(self, before: int, after: int) -> Self:
        """The same windows, on a panel cut to start `before` steps before the origins and end `after` steps after."""
        first = max(int(self.origins.min()) - before, 0)
        return replace(
            self, panel=self.panel.span(first, int(self.origins.max()) + after), origins=self.origins - first
        )

    def split(self, most_origins: int) -> Iterator[Self]:
        for origins in self.origins.split(max(most_origins, 1)):
            yield replace(self, origins=origins)

    def to(self, device: torch.device, **_: object) -> Self:
        return type(self)(self.panel.to(device), self.series.to(device), self.origins.to(device), self.horizon)

    def _columns(self, first: int, stop: int) -> Tensor:
        offsets = torch.arange(first, stop, device=self.origins.device)
        return (self.origins[:, None] + offsets).clamp(0, self.panel.steps - 1)


def sliding(signal: Tensor, rows: Tensor, starts: Tensor, length: int, fill: float = 0.0) -> Tensor:
    """`length` columns from each start, for each row: [row, start, length]. Beyond the edges, values are `fill`."""
    before = max(0, -int(starts.min()))
    after = max(0, int(starts.max()) + length - signal.shape[1])
    if before or after:
        signal = torch.nn.functional.pad(signal[rows], (before, after), value=fill)
        rows = torch.arange(len(rows), device=rows.device)
    return signal.unfold(1, length, 1)[rows[:, None], starts + before]
