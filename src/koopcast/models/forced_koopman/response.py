"""The part of the load that the calendar and the covariates explain."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import YEAR_DAYS, Calendar, Panel, Shape, Windows
from koopcast.forcing import known
from koopcast.operators.harmonics import Terms, harmonic_terms, harmonics, plain_terms, side_by_side
from koopcast.operators.tones import Tones

PARTS = ("season", "week", "day", "holiday", "weather", "other cycles")
WARM_UP_DAYS = 14  # of covariates, for their slowest average to forget where it started
_ROWS_AT_ONCE = 8192
_MIXTURES = 160


class Drivers(NamedTuple):
    """What a group of series has in common: one calendar and one set of covariates."""

    series: Tensor
    calendar: Calendar
    memory: Tensor  # [time, covariate, average], of the continuous covariates
    flags: Tensor  # [time, covariate]


class Response(nn.Module):
    """Persistent modes on the local clock, plus holiday and covariate forcing. Linear in `weights`."""

    def __init__(self, shape: Shape, daily_harmonics: int, annual_harmonics: int) -> None:
        super().__init__()
        self.daily_harmonics = min(daily_harmonics, shape.day // 2)
        self.annual_harmonics = annual_harmonics
        self.seasonal: Tensor = nn.Buffer(torch.tensor(False))  # whether the fit saw all the seasons
        self.holiday_kinds: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.int64))
        self.is_flag: Tensor = nn.Buffer(torch.zeros(shape.covariates, dtype=torch.bool))
        self.covariate_range: Tensor = nn.Buffer(torch.zeros(2, shape.covariates))
        self.mixing: Tensor = nn.Buffer(torch.zeros(0, _MIXTURES))
        self.weights = nn.Parameter(torch.zeros(shape.series, 0))
        self.day, self.tones = shape.day, Tones(shape.series)

    def adapt(self, panel: Panel) -> None:
        """Settles which terms there are, from the holidays and covariates that the history holds."""
        kinds, counts = panel.calendar.holiday[..., 0].unique(return_counts=True)
        self.holiday_kinds = kinds[kinds != 0][counts[kinds != 0].argsort(descending=True, stable=True)[:24]]
        covariates = panel.covariates.flatten(0, 1)
        self.is_flag = ((covariates == 0) | (covariates == 1)).all(0)
        self.covariate_range = torch.stack([covariates.amin(0) - 1.5, covariates.amax(0) + 1.5])
        drivers = next(self.drivers(panel.span(0, 1)))
        inputs = self._mixture_inputs(drivers.memory, drivers.calendar).shape[1]
        self.mixing = torch.randn(inputs, _MIXTURES) * 1.6 / inputs**0.5
        count = len(self.everyday_terms(drivers, slice(None)).prior) + len(self.holiday_terms(drivers.calendar).prior)
        self.weights = nn.Parameter(torch.zeros(len(panel.load), count))

    def forward(self, panel: Panel, part: str | None = None) -> Tensor:
        """[series, time]: the whole response, or one of its `PARTS`."""
        response = self.weights.new_zeros(panel.load.shape)
        for drivers in self.drivers(panel):
            weights, rare = self.weights[drivers.series], self._rare_rows(drivers.calendar)
            for first in range(0, panel.steps, _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                columns = self.everyday_terms(drivers, rows, only=part).columns
                response[drivers.series, rows] = weights[:, : columns.shape[1]] @ columns.T
            for some in rare.split(_ROWS_AT_ONCE) if len(rare) and part in (None, "holiday") else ():
                columns = self.holiday_terms(drivers.calendar[some]).columns
                response[drivers.series[:, None], some] += weights[:, weights.shape[1] - columns.shape[1] :] @ columns.T
        if part in (None, "other cycles"):
            response = response + self.tones(panel.first_step, panel.steps)
        return response

    def parts(self, windows: Windows, forecast: Tensor) -> dict[str, Tensor]:
        """Terms that add up to `forecast`. Weather is what the covariates add to a day when they are average."""
        windows = windows.narrowed(WARM_UP_DAYS * self.day, windows.horizon)
        parts = {name: self(windows.panel, name) for name in PARTS}
        average = self(replace(windows.panel, covariates=windows.panel.covariates * self.is_flag), "weather")
        parts["day"], parts["weather"] = parts["day"] + average, parts["weather"] - average
        parts = {name: windows.gather(part, 0, windows.horizon) for name, part in parts.items()}
        return parts | {"recent deviation": forecast - torch.stack(list(parts.values())).sum(0)}

    def frequencies(self) -> Tensor:
        """[series, mode], in cycles a day: the week's harmonics, the year's, its sidebands on the day's, and tones."""
        weekly = torch.arange(1, min(7 * self.daily_harmonics + 1, 7 * self.day // 2), dtype=torch.float64) / 7
        annual = torch.arange(1, self.annual_harmonics + 1, dtype=torch.float64) / YEAR_DAYS
        sidebands = torch.arange(1, min(self.daily_harmonics, 8) + 1)[:, None] + torch.cat([annual, -annual])
        calendar = torch.cat([weekly, annual, sidebands.flatten()]).expand(len(self.weights), -1)
        return torch.cat([calendar, self.tones.frequencies * self.day], dim=1)

    def drivers(self, panel: Panel) -> Iterator[Drivers]:
        own_covariates = len(panel.covariates) > 1
        groups = torch.arange(len(panel.place), device=panel.place.device) if own_covariates else panel.place
        for group in groups.unique():
            series = (groups == group).nonzero()[:, 0]
            # Far outside its range, a covariate is a bad reading, and the response would be a guess.
            covariates = panel.covariates[group if own_covariates else 0].clamp(*self.covariate_range)
            memory = known.thermal_memory(covariates[:, ~self.is_flag], panel.day)
            yield Drivers(series, panel.calendar[panel.place[series[0]]], memory, covariates[:, self.is_flag])

    def everyday_terms(self, drivers: Drivers, rows: slice | Tensor, only: str | None = None) -> Terms:
        """The first of the weights' terms, starting with the constant. With `only`, other parts' are zero."""
        named = self._terms(drivers.calendar[rows], drivers.memory[rows], drivers.flags[rows])
        return side_by_side(
            [terms if only in (None, part) else Terms(0 * terms.columns, terms.prior) for part, terms in named]
        )

    def holiday_terms(self, calendar: Calendar) -> Terms:
        """The rest of the terms. They are about half of them, and zero on all but a few days."""
        daily = harmonic_terms(calendar.days, min(self.daily_harmonics, 8), self.weights.dtype)
        terms = [daily.first(0)]
        if self.annual_harmonics:
            terms.append(known.year_end_terms(calendar.new_year, calendar.weekend, daily))
        if len(self.holiday_kinds):
            terms += known.holiday_terms(calendar.holiday, self.holiday_kinds, calendar.weekend, daily)
        return side_by_side(terms)

    @staticmethod
    def _rare_rows(calendar: Calendar) -> Tensor:
        return (calendar.holiday.any(1) | (calendar.new_year.abs() < known.YEAR_END_DAYS)).nonzero()[:, 0]

    def _terms(self, calendar: Calendar, memory: Tensor, flags: Tensor) -> Iterator[tuple[str, Terms]]:
        dtype = self.weights.dtype
        daily = harmonic_terms(calendar.days, self.daily_harmonics, dtype)
        shape = daily.without_constant()
        annual = harmonic_terms(calendar.days / YEAR_DAYS, self.annual_harmonics, dtype).without_constant()
        annual = Terms(annual.columns * self.seasonal, annual.prior)
        weekday = nn.functional.one_hot(calendar.days.floor().long() % 7, 7).to(dtype)
        weekend = calendar.weekend[:, None].to(dtype)
        day_off = (calendar.weekend | (calendar.holiday[:, 0] != 0))[:, None].to(dtype)

        weekday_prior = 0.03 if self.annual_harmonics else 0.012  # a few weeks cannot tell Tuesday from its weather
        yield "season", daily.first(1)
        yield "season", annual
        yield "day", shape
        yield "day", annual.times(shape.first(16)).scaled(0.06)
        yield "week", plain_terms(weekday - 1 / 7, weekday_prior).times(daily.first(9))
        yield "week", plain_terms(weekend - 2 / 7, 0.15).times(daily.first(25))
        if self.annual_harmonics:
            # Daylight moves an hour against the clock when the clock changes.
            yield (
                "day",
                plain_terms((calendar.summer & self.seasonal)[:, None].to(dtype), 0.02).times(shape.first(24)),
            )
            yield "week", plain_terms(day_off * annual.columns[:, :4], 0.01).times(daily.first(9))
        if flags.shape[1]:
            for terms in known.flag_terms(flags, calendar.weekend, daily):
                yield "holiday", terms
        if memory.shape[1]:
            modulators = torch.cat([day_off * daily.columns[:, :3], annual.columns[:, :2]], dim=1)
            for terms in known.response_terms(memory, daily, modulators):
                yield "weather", terms
            # Fixed random mixtures let covariates interact with each other and with the calendar.
            yield "weather", plain_terms((self._mixture_inputs(memory, calendar) @ self.mixing).tanh(), 0.03)

    def _mixture_inputs(self, memory: Tensor, calendar: Calendar) -> Tensor:
        day_off = calendar.weekend | (calendar.holiday[:, 0] != 0)
        phases = [1.4 * harmonics(calendar.days, 1, memory.dtype)]
        if self.annual_harmonics:
            phases.append(0.5 * self.seasonal * harmonics(calendar.days / YEAR_DAYS, 1, memory.dtype))
        bias = memory.new_full((len(memory), 1), 2.0)
        return torch.cat([memory.flatten(1), *phases, day_off[:, None], bias], dim=1)
