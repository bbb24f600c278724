"""What `Forecaster.predict` returns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from koopcast.config.limits import check_paths
from koopcast.errors import warn, whole_number
from koopcast.forecasting.distribution import Distribution
from koopcast.forecasting.peaks import outlook
from koopcast.forecasting.settings import checked_levels, checked_threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast:
    """A forecast distribution, in the load's unit. Arrays are ordered as `series` and `timestamps`."""

    def __init__(self, distribution: Distribution) -> None:
        distribution.check_any()
        self._whole, self._rows = distribution, distribution.active

    @property
    def series(self) -> tuple[str, ...]:
        """All but those that `status` lists as skipped."""
        return tuple(self._whole.past.series[row] for row in self._rows)

    @property
    def timestamps(self) -> pd.DatetimeIndex:
        """The start of each forecast interval, in UTC where the zone is known."""
        return self._whole.ahead.timestamps

    @property
    def point(self) -> np.ndarray:
        """[series, lead]: the median."""
        return self._whole.point[self._rows]

    @property
    def status(self) -> pd.DataFrame:
        """`series, status, model, reason`, where status is ok, fallback or skipped."""
        return self._whole.status.copy()

    def quantiles(self, levels: Sequence[float] | None = None) -> np.ndarray:
        """[series, lead, level], at the configured levels or at others."""
        return self._whole.quantiles(self._whole.config["quantiles"] if levels is None else checked_levels(levels))[
            self._rows
        ]

    def paths(self, count: int | None = None, seed: int | None = None) -> np.ndarray:
        """[series, path, lead]: futures that are joint over leads and series, and follow the quantiles."""
        config = self._whole.config
        count = config["paths"] if count is None else whole_number(count, "count")
        check_paths(count, len(self.timestamps), len(self._rows))
        paths = np.empty((len(self._rows), count, len(self.timestamps)))
        for rows, block in self._whole.path_blocks(
            count, config["seed"] if seed is None else whole_number(seed, "seed", 0)
        ):
            paths[np.searchsorted(self._rows, rows)] = block
        return paths

    def to_frame(self) -> pd.DataFrame:
        """A long table: `series, timestamp, forecast`, and a column for each quantile."""
        return self._whole.table(as_text=False)

    def to_nixtla(self, name: str = "koopcast", levels: Sequence[int] = (80, 90)) -> pd.DataFrame:
        """As Nixtla's libraries return forecasts: `unique_id, ds, name, name-lo-80, name-hi-80` and so on."""
        table = self.to_frame()[["series", "timestamp", "forecast"]].set_axis(["unique_id", "ds", name], axis=1)
        for level in levels:
            ends = self.quantiles([0.5 - level / 200, 0.5 + level / 200]).reshape(-1, 2)
            table[[f"{name}-lo-{level}", f"{name}-hi-{level}"]] = ends
        return table

    def peaks(self, threshold: float | Mapping[str, float] | None = None) -> pd.DataFrame:
        """Each local day's peak and energy, as in `peaks.csv`.

        A panel's total has rows too, and `attrs["total"]` says what it holds.
        """
        threshold = self._whole.config["threshold"] if threshold is None else checked_threshold(threshold)
        ahead = outlook(self._whole, threshold)
        warn(*ahead.contents.warnings)
        table = ahead.peak_table(as_text=False)
        table.attrs["total"] = ahead.contents.description()
        return table

    def plot(self, series: str | Sequence[str] | None = None) -> "Figure":
        """Recent load and the forecast's fan, for the named series or the first four."""
        from koopcast.forecasting.plots import fan_figure

        return fan_figure(self._whole.past.take(self._rows), self.point, self.quantiles([0.05, 0.1, 0.9, 0.95]), series)

    def __repr__(self) -> str:
        return (
            f"<Forecast of {len(self.series)} series, {len(self.timestamps)} steps from {self._whole.ahead.label(0)}>"
        )
