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

_SOURCES_PER_BATCH, _SERIES_PER_SOURCE = 8, 4
_BATCHES_PER_SIMULATED_PANEL = 6  # new ones are made for each epoch
_VALIDATION_SHARE, _LEAST_VALIDATION_DAYS = 0.04, 4  # the end of each file
_VALIDATION_WINDOWS = 3000
# Errors are largest around holidays, which are rare. So an origin near one is drawn this many times as often.
_HOLIDAY_WEIGHT, _YEAR_END_WEIGHT = 2.0, 5.0
_YEAR_END = (-9, 2)  # in days from 1 January
_CANDIDATES = 8  # origins drawn evenly, for each that is kept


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
    """`shares` gives each of the cleaned `loads` its part of the real windows. Half the simulated ones alter those."""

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
        made = [invented(random) for _ in range(pairs)]
        made += [altered(self.loads[at], random) for at in random.choice(len(self.loads), pairs, p=self.shares)]
        sources = self.real + [self._source(load, 0) for load in made]
        shares = np.append(self.shares * (1 - self.simulated), [self.simulated / len(made) for _ in made])
        each = self.batch_size // _SOURCES_PER_BATCH
        return loader_of(
            [
                MixedWindows.of(*(_draw(sources[at], each, generator) for at in chosen))
                for chosen in random.choice(len(sources), (self.batches, _SOURCES_PER_BATCH), p=shares)
            ]
        )

    def val_dataloader(self) -> DataLoader[Windows]:
        """Real load alone."""
        batches: list[Windows] = []
        generator, wanted = torch.Generator().manual_seed(self.seed), min(_VALIDATION_WINDOWS, 8 * self.batches)
        for source, share in zip(self.real, self.shares, strict=True):
            windows = source.validation_windows(max(int(wanted * share) // _SERIES_PER_SOURCE, 1))
            for few in windows.split(8):
                series = torch.randperm(len(few.series), generator=generator)[:_SERIES_PER_SOURCE]
                batches.append(MixedWindows.of(replace(few, series=series)))
        return loader_of(batches)

    def _source(self, load: LoadData, validation_share: float) -> WindowDataModule:
        data, steps = WindowDataModule(load, load.day, 1, 1, self.seed), load.values.shape[1]
        held_out = max(int(validation_share * steps), _LEAST_VALIDATION_DAYS * load.day) if validation_share else 0
        return data.split_at(steps - held_out, data.panel, _VALIDATION_WINDOWS)


def _draw(source: WindowDataModule, count: int, generator: torch.Generator) -> Windows:
    windows = source.random_windows(_CANDIDATES * count, generator, _SERIES_PER_SOURCE)
    calendar, place = windows.panel.calendar, windows.panel.place[windows.series[0]]
    near_a_holiday = calendar.holidays_near[place, windows.origins] >> (NEAR_DAYS - 1) & 0b1111 > 0  # days -1 to 2
    new_year = calendar.new_year[place, windows.origins]
    weights = torch.where(
        new_year == new_year.clamp(*_YEAR_END), _YEAR_END_WEIGHT, _HOLIDAY_WEIGHT ** near_a_holiday.float()
    )
    kept = torch.multinomial(weights, max(len(weights) // _CANDIDATES, 1), generator=generator)
    return replace(windows, origins=windows.origins[kept])
