"""A forecast distribution for every series of a panel, in the load's unit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.errors import KoopcastError
from koopcast.uncertainty.copula import RandomStreams
from koopcast.uncertainty.levels import MEDIAN, at_scores


class SeriesGroup(NamedTuple):
    """The series that one predictor forecast."""

    positions: np.ndarray
    used: np.ndarray  # which of the predictor's series those are
    scores: Callable[[int, RandomStreams], torch.Tensor]
    parts: Callable[[], dict[str, np.ndarray]] | None


@dataclass(frozen=True, eq=False)
class Distribution:
    """Arrays have a row for every series of `past`. A skipped series' row is NaN."""

    past: LoadData  # the cleaned weeks before the origin
    changes: pd.DataFrame  # what cleaning did to them
    status: pd.DataFrame
    at_levels: np.ndarray  # [series, lead, level], at LEVELS
    floor: np.ndarray  # [series]: zero for load that has never been negative
    groups: list[SeriesGroup]
    config: Config
    warnings: tuple[str, ...] = ()

    @property
    def active(self) -> np.ndarray:
        return np.flatnonzero(self.status["status"] != "skipped")

    @property
    def ahead(self) -> LoadData:
        """The horizon's rows, which are empty."""
        origin = self.past.values.shape[1]
        return self.past.rows(origin, origin + self.at_levels.shape[1])

    @property
    def point(self) -> np.ndarray:
        return np.maximum(self.at_levels[..., MEDIAN], self.floor[:, None])

    def check_any(self) -> None:
        if not len(self.active):
            raise KoopcastError(f"No series can be forecast: {self.status['reason'].iloc[0]}. Give newer data.")

    def noting(self, warning: str, reasons: dict[str, str]) -> "Distribution":
        """With a warning, and its reasons added to the status of the series that the model forecast."""
        added = self.status["series"].map(reasons).where(self.status["status"] == "ok")
        status = self.status.assign(reason=added.astype(object).combine_first(self.status["reason"]))
        return replace(self, status=status, warnings=(*self.warnings, warning))

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return self._at(slice(None), torch.special.ndtri(torch.tensor(levels, dtype=torch.float64)))

    def paths_in_pieces(self, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows, and their paths [series, path, lead]. Path n of every group belongs to the same future."""
        for at, group in enumerate(self.groups):
            with torch.no_grad():
                scores = group.scores(count, RandomStreams.seeded(seed, at))[group.used, :, : self.at_levels.shape[1]]
            for first in range(0, len(scores), 64):
                positions = group.positions[first : first + 64]
                yield positions, self._at(positions, scores[first : first + 64].mT.float()).swapaxes(1, 2)

    def parts(self, positions: list[int]) -> dict[int, dict[str, np.ndarray]]:
        """For each of `positions` that a model forecast: terms that add up to its point forecast."""
        found = {}
        for group in self.groups:
            if group.parts is not None and (wanted := np.isin(group.positions, positions)).any():
                parts = {name: part[group.used, : self.at_levels.shape[1]] for name, part in group.parts().items()}
                for at in np.flatnonzero(wanted):
                    found[int(group.positions[at])] = {name: part[at] for name, part in parts.items()}
        return found

    def table(self, as_text: bool) -> pd.DataFrame:
        positions, levels, ahead = self.active, self.config["quantiles"], self.ahead
        precision = np.float32 if as_text else np.float64  # further digits in a file would be noise
        quantiles = self.quantiles(levels)[positions].reshape(-1, len(levels)).astype(precision)
        return pd.DataFrame(
            {
                "series": np.repeat(np.array(ahead.series, dtype=object)[positions], self.at_levels.shape[1]),
                "timestamp": stamp_column([ahead.places[at] for at in positions], ahead.timestamps, as_text),
                "forecast": self.point[positions].ravel().astype(precision),
                **{f"q{level:g}": quantiles[:, at] for at, level in enumerate(levels)},
            }
        )

    def _at(self, positions: slice | np.ndarray, scores: torch.Tensor) -> np.ndarray:
        values = at_scores(torch.from_numpy(self.at_levels[positions]).to(scores.dtype), scores).numpy()
        return np.maximum(values, self.floor[positions, None, None], out=values)
