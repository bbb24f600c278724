"""The sliding-window DataModule that feeds every model."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from koopcast.data.calendar import SavedCalendar
from koopcast.data.load_data import LoadData
from koopcast.data.panel import GOLDEN_FRACTION, Panel, Shape, Windows
from koopcast.data.scaling import Scaler
from koopcast.weather.standard_units import Conversion, conversions_of

_SERIES_PER_BATCH = 8
_MOST_VALIDATION_WINDOWS = 4096
_VALIDATION_BATCH_WINDOWS = 1024
_FEWEST_VALIDATION_ORIGINS = 8
_LEAST_VALIDATION_SPACING_HOURS = 5  # between origins, on average


class BatchSource(LightningDataModule):
    """What the gradient stage needs of a DataModule."""

    seed: int

    def val_dataloader(self) -> DataLoader[Windows]:
        raise NotImplementedError

    def epoch_seed(self) -> int:
        """A seed that differs by epoch and by process, so that each draws its own training windows."""
        trainer = self.trainer
        offset = trainer.current_epoch * trainer.world_size + trainer.global_rank if trainer else 0
        return self.seed * 100_003 + offset


class WindowDataModule(BatchSource):
    """Splits the history in time: the last third, up to a year, validates.

    Training windows index a panel that ends where validation starts, and validation windows start
    there or later, so no target belongs to both. A target past a panel's end is NaN, like a gap.

    Parameters
    ----------
    load : LoadData
        The cleaned history.
    horizon : int
        In steps.
    batch_size, batches_per_epoch : int
        As `Model` takes them.
    seed : int
        For the choice of training windows.

    Attributes
    ----------
    shape : Shape
    panel : Panel
        The whole history, scaled.
    """

    def __init__(self, load: LoadData, horizon: int, batch_size: int, batches_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.horizon, self.batch_size, self.seed = horizon, batch_size, seed
        self.step = load.step
        steps = load.values.shape[1]
        self.train_steps = steps - min(steps // 3, int(365 * 86400 // load.step.total_seconds()))
        self.scaler = Scaler.fit(load, self.train_steps)
        self.calendar = SavedCalendar.of(load)
        self.panel = self.scaler.panel(load, self.calendar)
        self._load = load
        self.train_panel = self.panel.span(0, self.train_steps)
        self.shape = Shape(len(load.series), self.panel.day, horizon, steps, self.panel.covariates.shape[2])
        hours = len(load.series) * self.train_steps * 24 // self.panel.day
        self.batches_per_epoch = min(batches_per_epoch, math.ceil(hours / batch_size))
        self._most_validation_windows = _MOST_VALIDATION_WINDOWS

    @property
    def conversions(self) -> list[Conversion | None]:
        """For each declared covariate: the standard weather variable that it is, if any, and how to convert it."""
        return conversions_of(self._load)

    def split_at(self, train_steps: int, panel: Panel, most_validation_windows: int) -> Self:
        """A copy whose training span is `train_steps` long. `panel` is the same history, with any derived signals."""
        other = copy.copy(self)
        other.panel, other.train_panel, other.train_steps = panel, panel.span(0, train_steps), train_steps
        other._most_validation_windows = most_validation_windows
        return other

    def with_gaps(self, steps: Tensor) -> Self:
        """A copy whose `panel` has gaps in the load where `steps` [time] is true."""
        other = copy.copy(self)
        other.panel = replace(self.panel, load=self.panel.load.masked_fill(steps, torch.nan))
        return other

    def training_windows(self, most_origins: int, panel: Panel | None = None) -> Windows:
        """Windows of every series, spaced evenly over the training span.

        Parameters
        ----------
        most_origins : int
        panel : Panel, default=None
            A span to use instead of the training span, such as `data.panel` for a final solve on all the history.
        """
        panel = panel or self.train_panel
        return Windows.at(panel, evenly_spaced(self._first_origin, panel.steps, most_origins), self.horizon)

    def validation_windows(self, most_origins: int) -> Windows:
        """Windows of every series, spaced evenly over the validation span.

        Parameters
        ----------
        most_origins : int
        """
        origins = evenly_spaced(self.train_steps, self.panel.steps, most_origins)
        return Windows.at(self.panel, origins, self.horizon)

    def random_windows(self, count: int, generator: torch.Generator, most_series: int = _SERIES_PER_BATCH) -> Windows:
        """About `count` training windows."""
        series = torch.randperm(len(self.panel.load), generator=generator)[:most_series]
        size = (max(count // len(series), 1),)
        origins = torch.randint(self._first_origin, self.train_steps, size, generator=generator)
        return Windows(self.train_panel, series, origins, self.horizon)

    def train_dataloader(self) -> DataLoader[Windows]:
        generator = torch.Generator().manual_seed(self.epoch_seed())
        return loader_of([self.random_windows(self.batch_size, generator) for _ in range(self.batches_per_epoch)])

    def val_dataloader(self) -> DataLoader[Windows]:
        series = len(self.panel.load)
        hours = (self.panel.steps - self.train_steps) * 24 // self.panel.day
        origins = min(self._most_validation_windows // series, hours // _LEAST_VALIDATION_SPACING_HOURS)
        windows = self.validation_windows(max(origins, _FEWEST_VALIDATION_ORIGINS))
        return loader_of(list(windows.split(_VALIDATION_BATCH_WINDOWS // series)))

    @property
    def _first_origin(self) -> int:
        return min(7 * self.panel.day, self.train_steps // 2)


def loader_of(batches: Sequence[Windows]) -> DataLoader[Windows]:
    """A DataLoader that yields these batches as they are."""
    return DataLoader(_Batches(batches), batch_size=None)


class _Batches(Dataset[Windows]):
    def __init__(self, batches: Sequence[Windows]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> Windows:
        return self.batches[index]


def evenly_spaced(first: int, stop: int, most: int) -> Tensor:
    """Up to `most` evenly spaced integers, jittered so that no time of day or weekday is favoured."""
    if stop - first <= most:
        return torch.arange(first, stop)
    slots = torch.arange(most, dtype=torch.float64)
    jitter = slots * GOLDEN_FRACTION % 1
    return (first + (slots + jitter) * (stop - first) / most).long().unique()
