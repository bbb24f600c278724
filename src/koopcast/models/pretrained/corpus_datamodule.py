"""The DataModule for pretraining. It draws each batch from several files' own DataModules, and from simulated load."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch.utils.data import DataLoader

from koopcast.data.gaps import interpolated
from koopcast.data.load_data import LoadData
from koopcast.data.panel import NEAR_DAYS, Panel, Windows
from koopcast.data.scaling import distinct_rows
from koopcast.data.simulation.panels import altered, excerpt, invented
from koopcast.models.datamodule import BatchSource, WindowDataModule, loader_of
from koopcast.models.pretrained.fitted_effect import fitted_effect

# A batch draws on this many sources without covariates, and this many with. The latter take three times as long.
_PLAIN_SOURCES, _FORCED_SOURCES = 6, 4
_SERIES_PER_SOURCE = 4
_DRAWS_PER_PANEL = 32  # new panels are simulated for each epoch, and each is drawn from about this many times
_WITH_FITTED_EFFECT = 0.45  # the share of the panels with covariates that also have a regression's effect
_FITTED_DAYS = (150, 470)  # the range of the span that the regression is fitted on
_LEAST_DAYS_AFTER_THE_FIT = 30
_VALIDATION_SHARE = 0.04  # of each file, taken from its end
_LEAST_VALIDATION_DAYS = 4
_VALIDATION_WINDOWS = 3000
_FIRST_ORIGIN_DAYS = 7
# Errors are largest around holidays, which are rare. So an origin near a holiday is drawn this many times as often.
_HOLIDAY_WEIGHT = 2.0
_YEAR_END_WEIGHT = 5.0
_YEAR_END = (-9, 2)  # in days from 1 January
_CANDIDATES = 8  # this many origins are drawn uniformly for each origin that is kept


@dataclass(eq=False)
class MixedWindows(Windows):
    """Windows, with those of other panels that belong to the same batch."""

    others: list[Windows] = field(default_factory=list)

    @classmethod
    def of(cls, first: Windows, *others: Windows) -> Self:
        return cls(first.panel, first.series, first.origins, first.horizon, list(others))

    def to(self, device: torch.device, **_: object) -> Self:
        return replace(super().to(device), others=[windows.to(device) for windows in self.others])


class _Source(NamedTuple):
    panel: Panel  # any covariates are as `CovariateRoles` gives them
    first_origin: int


class CorpusDataModule(BatchSource):
    """Each of the cleaned `loads` gives its share of the real windows. `simulated` is the share of simulated windows.

    A load's covariates, if it has any, are as `CovariateRoles` gives them. `records` are hourly weather
    [time, variable] for the simulated load. Half the simulated panels are invented, and half are altered real load.
    """

    def __init__(
        self,
        loads: list[LoadData],
        shares: list[float],
        records: list[np.ndarray],
        simulated: float,
        batch_size: int,
        batches: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.shares, self.records, self.simulated = np.array(shares) / sum(shares), records, simulated
        self.batch_size, self.batches, self.seed = batch_size, batches, seed
        self.real = [_split(load, _VALIDATION_SHARE) for load in loads]
        self.loads = [load.rows(0, data.train_steps) for load, data in zip(loads, self.real, strict=True)]
        self.has_covariates = np.array([bool(load.covariate_names) for load in loads])

    @property
    def gives_covariates(self) -> bool:
        return bool(self.simulated or self.has_covariates.any())

    def train_dataloader(self) -> DataLoader[Windows]:
        random, generator = np.random.default_rng(self.epoch_seed()), torch.Generator().manual_seed(self.epoch_seed())
        plain = self._sources_without_covariates(random)
        forced = self._sources_with_covariates(random, generator) if self.gives_covariates else plain
        per_source = self.batch_size // (_PLAIN_SOURCES + _FORCED_SOURCES)
        batches: list[Windows] = []
        for _ in range(self.batches):
            chosen = (
                sources[index]
                for (sources, shares), count in ((plain, _PLAIN_SOURCES), (forced, _FORCED_SOURCES))
                for index in random.choice(len(sources), count, p=shares)
            )
            batches.append(MixedWindows.of(*(_draw(source, per_source, generator) for source in chosen)))
        return loader_of(batches)

    def val_dataloader(self) -> DataLoader[Windows]:
        """Validation uses only real load, with all its covariates."""
        batches: list[Windows] = []
        generator, window_count = torch.Generator().manual_seed(self.seed), min(_VALIDATION_WINDOWS, 8 * self.batches)
        for source, share in zip(self.real, self.shares, strict=True):
            windows = source.validation_windows(max(int(window_count * share) // _SERIES_PER_SOURCE, 1))
            for batch in windows.split(8):
                series = torch.randperm(len(batch.series), generator=generator)[:_SERIES_PER_SOURCE]
                batches.append(MixedWindows.of(replace(batch, series=series)))
        return loader_of(batches)

    def _panel_count(self, draws: float) -> int:
        """How many new panels an epoch needs, if each batch draws on them this many times."""
        return int(np.ceil(draws * self.batches / _DRAWS_PER_PANEL))

    def _simulated(self, random: np.random.Generator, draws: float, records: list[np.ndarray] | None) -> list[LoadData]:
        pairs, shares = self._panel_count(draws / 2), self.shares
        if records is not None and self.has_covariates.any():  # real responses to weather are scarce
            shares = (shares + self._shares_with_covariates()) / 2
        originals = random.choice(len(self.loads), pairs, p=shares)
        return [invented(random, records) for _ in range(pairs)] + [
            altered(self.loads[index], random, records) for index in originals
        ]

    def _shares_with_covariates(self) -> np.ndarray:
        return self.shares * self.has_covariates / (self.shares @ self.has_covariates)

    def _sources_without_covariates(self, random: np.random.Generator) -> tuple[list[_Source], np.ndarray]:
        simulated = [_split(load, 0) for load in self._simulated(random, _PLAIN_SOURCES * self.simulated, None)]
        panels = [_without_covariates(data.train_panel) for data in self.real + simulated]
        shares = np.append(self.shares * (1 - self.simulated), [self.simulated / len(simulated) for _ in simulated])
        return [_Source(panel, min(_FIRST_ORIGIN_DAYS * panel.day, panel.steps // 2)) for panel in panels], shares

    def _sources_with_covariates(
        self, random: np.random.Generator, generator: torch.Generator
    ) -> tuple[list[_Source], np.ndarray]:
        real: list[LoadData] = []
        # Few real loads have weather, so more of these are simulated.
        real_share = (1 - self.simulated) ** 1.5 if self.has_covariates.any() else 0
        if real_share:
            chosen = random.choice(
                len(self.loads), self._panel_count(_FORCED_SOURCES * real_share), p=self._shares_with_covariates()
            )
            real = [load for index in chosen if (load := excerpt(self.loads[index], random))]
        loads = real + self._simulated(random, _FORCED_SOURCES * (1 - real_share if real else 1), self.records)
        sources = [_with_fitted_effect_by_chance(_split(load, 0).panel, random, generator) for load in loads]
        return sources, np.full(len(sources), 1 / len(sources))


def _split(load: LoadData, validation_share: float) -> WindowDataModule:
    """The load's DataModule, whose panel has the covariates unscaled."""
    plain = replace(load, covariate_names=(), covariates=load.covariates[:1, :, :0], coordinates=None, events=None)
    data, steps = WindowDataModule(plain, load.day, 1, 1, 0), load.values.shape[1]
    first, rows = distinct_rows(len(load.series), load.covariates)
    covariates = torch.from_numpy(interpolated(load.covariates[first])).float()
    panel = replace(data.panel, covariates=covariates, covariate_rows=torch.from_numpy(rows))
    held_out = max(int(validation_share * steps), _LEAST_VALIDATION_DAYS * load.day) if validation_share else 0
    return data.split_at(steps - held_out, panel, _VALIDATION_WINDOWS)


def _without_covariates(panel: Panel) -> Panel:
    return replace(panel, covariates=panel.covariates[..., :0])


def _with_fitted_effect_by_chance(panel: Panel, random: np.random.Generator, generator: torch.Generator) -> _Source:
    """The windows of a panel that gets a fitted effect lie after the span of its fit, as real forecasts do."""
    fitted_steps = int(random.integers(*_FITTED_DAYS)) * panel.day
    if random.random() > _WITH_FITTED_EFFECT or panel.steps < fitted_steps + _LEAST_DAYS_AFTER_THE_FIT * panel.day:
        return _Source(panel, min(_FIRST_ORIGIN_DAYS * panel.day, panel.steps // 2))
    return _Source(replace(panel, derived={"weather": fitted_effect(panel, fitted_steps, generator)}), fitted_steps)


def _draw(source: _Source, count: int, generator: torch.Generator) -> Windows:
    """About `count` training windows, which favour origins near holidays and the year's end."""
    panel = source.panel
    series = torch.randperm(len(panel.load), generator=generator)[:_SERIES_PER_SOURCE]
    count = max(count // len(series), 1)
    origins = torch.randint(source.first_origin, panel.steps, (_CANDIDATES * count,), generator=generator)
    calendar, place = panel.calendar, panel.place[series[0]]
    near_a_holiday = calendar.holidays_near[place, origins] >> (NEAR_DAYS - 1) & 0b1111 > 0  # days -1 to 2
    new_year = calendar.new_year[place, origins]
    weights = torch.where(
        new_year == new_year.clamp(*_YEAR_END), _YEAR_END_WEIGHT, _HOLIDAY_WEIGHT ** near_a_holiday.float()
    )
    return Windows(panel, series, origins[torch.multinomial(weights, count, generator=generator)], panel.day)
