"""A forecast distribution, in the load's unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from koopcast.data.load_data import LoadData, stamp_column
from koopcast.errors import KoopcastError, whole_number
from koopcast.uncertainty.levels import MEDIAN, at_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `Forecaster.predict` returns. Arrays are ordered as `series` and `timestamps`."""

    _history: LoadData  # the cleaned weeks before the origin
    _changes: pd.DataFrame  # what cleaning did to it
    _grid: np.ndarray  # [series, lead, level], at LEVELS
    _floor: np.ndarray  # [series]: zero for load that has never been negative
    _levels: tuple[float, ...]
    _scores: Callable[[int, torch.Generator], torch.Tensor]
    _seed: int

    @property
    def series(self) -> tuple[str, ...]:
        return self._history.series

    @property
    def timestamps(self) -> pd.DatetimeIndex:
        """The start of each forecast interval, in UTC where the zone is known."""
        origin = self._history.values.shape[1]
        return self._history.rows(origin, origin + self._grid.shape[1]).timestamps

    @property
    def point(self) -> np.ndarray:
        """[series, lead]: the median."""
        return np.maximum(self._grid[..., MEDIAN], self._floor[:, None])

    def quantiles(self, levels: Sequence[float] | None = None) -> np.ndarray:
        """[series, lead, level], at the configured levels or at others."""
        wanted = self._levels if levels is None else checked_levels(levels)
        return self._at(torch.special.ndtri(torch.tensor(wanted, dtype=torch.float64)))

    def paths(self, count: int = 128, seed: int | None = None) -> np.ndarray:
        """[series, path, lead]: futures that are joint over leads and series, and follow the quantiles."""
        generator = torch.Generator().manual_seed(self._seed if seed is None else seed)
        with torch.no_grad():
            scores = self._scores(whole_number(count, "count"), generator)
        return self._at(scores[..., : self._grid.shape[1]].mT.double()).swapaxes(1, 2)

    def to_frame(self) -> pd.DataFrame:
        """A long table: `series, timestamp, forecast`, and a column for each quantile."""
        return forecast_table(self, as_text=False)

    def plot(self, series: str | Sequence[str] | None = None) -> "Figure":
        """Recent load and the forecast's fan, for the named series or the first four."""
        from koopcast.plotting import fan_figure

        return fan_figure(self._history, self.point, self.quantiles([0.05, 0.1, 0.9, 0.95]), series)

    def _at(self, scores: torch.Tensor) -> np.ndarray:
        return np.maximum(at_scores(torch.from_numpy(self._grid), scores).numpy(), self._floor[:, None, None])

    def __repr__(self) -> str:
        origin = self._history.label(self._history.values.shape[1])
        return f"<Forecast of {len(self.series)} series, {self._grid.shape[1]} steps from {origin}>"


def forecast_table(forecast: Forecast, as_text: bool) -> pd.DataFrame:
    quantiles = forecast.quantiles().reshape(-1, len(forecast._levels))
    precision = np.float32 if as_text else np.float64  # further digits in a file would be noise
    return pd.DataFrame(
        {
            "series": np.repeat(np.array(forecast.series, dtype=object), len(forecast.timestamps)),
            "timestamp": stamp_column(forecast._history.places, forecast.timestamps, as_text),
            "forecast": forecast.point.ravel().astype(precision),
            **{f"q{level:g}": quantiles[:, at].astype(precision) for at, level in enumerate(forecast._levels)},
        }
    )


def checked_levels(levels: Sequence[float]) -> tuple[float, ...]:
    try:
        checked = tuple(float(level) for level in levels)
    except (TypeError, ValueError):
        checked = ()
    if not checked or not all(0 < level < 1 for level in checked):
        raise KoopcastError(f"quantiles must be a list of numbers between 0 and 1, like [0.1,0.9], not {levels}.")
    return checked
