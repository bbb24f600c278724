"""The DataModule for pretraining. It draws each batch from several files' own DataModules, and from simulated load."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch.utils.data import DataLoader

from koopcast.data.load_data import LoadData
from koopcast.data.panel import NEAR_DAYS, Windows
from koopcast.data.simulation.panels import altered, invented
from koopcast.models.datamodule import BatchSource, WindowDataModule, loader_of

_SOURCES_PER_BATCH = 8
_SERIES_PER_SOURCE = 4
_BATCHES_PER_SIMULATED_PANEL = 6  # new panels are simulated for each epoch
_VALIDATION_SHARE = 0.04  # of each file, taken from its end
_LEAST_VALIDATION_DAYS = 4
_VALIDATION_WINDOWS = 3000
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


class CorpusDataModule(BatchSource):
    """Each of the cleaned `loads` gives its share of the real windows. `simulated` is the share of simulated windows.

    Half the simulated panels are invented, and half are altered copies of real load.
    """

    def __init__(
        self, loads: list[LoadData], shares: list[float], simulated: float, batch_size: int, batches: int, seed: int
    ) -> None:
        super().__init__()
        self.loads, self.shares, self.simulated = loads, np.array(shares) / sum(shares), simulated
        self.batch_size, self.batches, self.seed = batch_size, batches, seed
        self.real = [self._source(load, _VALIDATION_SHARE) for load in loads]

    def train_dataloader(self) -> DataLoader[Windows]:
        random, generator = np.random.default_rng(self.epoch_seed()), torch.Generator().manual_seed(self.epoch_seed())
        pairs = int(np.ceil(self.simulated * self.batches / _BATCHES_PER_SIMULATED_PANEL))
        simulated = [invented(random) for _ in range(pairs)]
        originals = random.choice(len(self.loads), pairs, p=self.shares)
        simulated += [altered(self.loads[index], random) for index in originals]
        sources = self.real + [self._source(load, 0) for load in simulated]
        shares = np.append(self.shares * (1 - self.simulated), [self.simulated / len(simulated) for _ in simulated])
        per_source = self.batch_size // _SOURCES_PER_BATCH
        batches = [
            MixedWindows.of(*(_draw(sources[index], per_source, generator) for index in chosen))
            for chosen in random.choice(len(sources), (self.batches, _SOURCES_PER_BATCH), p=shares)
        ]
        return loader_of(batches)

    def val_dataloader(self) -> DataLoader[Windows]:
        """Validation uses only real load."""
        batches: list[Windows] = []
        generator, window_count = torch.Generator().manual_seed(self.seed), min(_VALIDATION_WINDOWS, 8 * self.batches)
        for source, share in zip(self.real, self.shares, strict=True):
            windows = source.validation_windows(max(int(window_count * share) // _SERIES_PER_SOURCE, 1))
            for batch in windows.split(8):
                series = torch.randperm(len(batch.series), generator=generator)[:_SERIES_PER_SOURCE]
                batches.append(MixedWindows.of(replace(batch, series=series)))
        return loader_of(batches)

    def _source(self, load: LoadData, validation_share: float) -> WindowDataModule:
        data, steps = WindowDataModule(load, load.day, 1, 1, self.seed), load.values.shape[1]
        held_out = max(int(validation_share * steps), _LEAST_VALIDATION_DAYS * load.day) if validation_share else 0
        return data.split_at(steps - held_out, data.panel, _VALIDATION_WINDOWS)


def _draw(source: WindowDataModule, count: int, generator: torch.Generator) -> Windows:
    """About `count` training windows, which favour origins near holidays and the year's end."""
    windows = source.random_windows(_CANDIDATES * count, generator, _SERIES_PER_SOURCE)
    calendar, place = windows.panel.calendar, windows.panel.place[windows.series[0]]
    near_a_holiday = calendar.holidays_near[place, windows.origins] >> (NEAR_DAYS - 1) & 0b1111 > 0  # days -1 to 2
    new_year = calendar.new_year[place, windows.origins]
    weights = torch.where(
        new_year == new_year.clamp(*_YEAR_END), _YEAR_END_WEIGHT, _HOLIDAY_WEIGHT ** near_a_holiday.float()
    )
    kept = torch.multinomial(weights, max(len(weights) // _CANDIDATES, 1), generator=generator)
    return replace(windows, origins=windows.origins[kept])
