"""The sliding-window DataModule that feeds every model."""

import math

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from koopcast.data.calendar import SavedCalendar
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.data.scaling import Scaler

_SERIES_PER_BATCH = 8
_MOST_VALIDATION_WINDOWS = 4096


class WindowDataModule(LightningDataModule):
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
        self.calendar = SavedCalendar.of(load.places, load.timestamps)
        self.panel = self.scaler.panel(load, self.calendar)
        self.train_panel = self.panel.span(0, self.train_steps)
        self.shape = Shape(len(load.series), self.panel.day, horizon, steps, len(load.covariate_names))
        hours = len(load.series) * self.train_steps * 24 // self.panel.day
        self.batches_per_epoch = min(batches_per_epoch, math.ceil(hours / batch_size))

    def training_windows(self, most_origins: int, panel: Panel | None = None) -> Windows:
        """Windows of every series, spaced evenly over the training span.

        Parameters
        ----------
        most_origins : int
        panel : Panel, default=None
            The span to use in its place: `data.panel`, for a final solve on all the history.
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

    def train_dataloader(self) -> DataLoader[Windows]:
        """Asked for at each epoch, so that every epoch and process draws its own windows."""
        trainer = self.trainer
        epoch = trainer.current_epoch * trainer.world_size + trainer.global_rank if trainer else 0
        generator = torch.Generator().manual_seed(self.seed * 100_003 + epoch)
        count = len(self.panel.load)
        together = min(count, _SERIES_PER_BATCH)
        size = (max(self.batch_size // together, 1),)
        batches = [
            Windows(
                self.train_panel,
                torch.randperm(count, generator=generator)[:together],
                torch.randint(self._first_origin, self.train_steps, size, generator=generator),
                self.horizon,
            )
            for _ in range(self.batches_per_epoch)
        ]
        return DataLoader(_Batches(batches), batch_size=None)

    def val_dataloader(self) -> DataLoader[Windows]:
        count = len(self.panel.load)
        hours = (self.panel.steps - self.train_steps) * 24 // self.panel.day
        windows = self.validation_windows(max(min(_MOST_VALIDATION_WINDOWS // count, hours // 5), 8))
        return DataLoader(_Batches(list(windows.split(1024 // count))), batch_size=None)

    @property
    def _first_origin(self) -> int:
        return min(7 * self.panel.day, self.train_steps // 2)


class _Batches(Dataset[Windows]):
    def __init__(self, batches: list[Windows]) -> None:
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
    jitter = (slots * (5**0.5 - 1) / 2) % 1
    return (first + (slots + jitter) * (stop - first) / most).long().unique()
