"""A forecast distribution for every series of a panel, in the load's unit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.distribution.resampled_days import ResampledDays
from koopcast.errors import KoopcastError
from koopcast.uncertainty.copula import RandomStreams
from koopcast.uncertainty.levels import MEDIAN, at_scores, normal_scores
from koopcast.uncertainty.saturation import UpperTail
from koopcast.weather.postprocessing import WeatherScenarios

PathPieces = Iterator[tuple[np.ndarray, np.ndarray]]  # some rows at a time, with their paths [series, path, lead]


class SeriesGroup(NamedTuple):
    """The series that one predictor forecast."""

    positions: np.ndarray
    used: np.ndarray  # which of the predictor's series those are
    scores: Callable[[int, RandomStreams], torch.Tensor]
    parts: Callable[[np.ndarray], dict[str, np.ndarray]] | None  # of some of the predictor's series


@dataclass(frozen=True, eq=False)
class Distribution:
    """Arrays have a row for every series of `past`. A skipped series' row is NaN.

    Leads count from the origin, though only the `wanted` ones are ever given out.
    """

    past: LoadData  # the cleaned weeks before the origin
    changes: pd.DataFrame  # what cleaning did to them
    status: pd.DataFrame
    at_levels: np.ndarray  # [series, lead, level], at LEVELS
    floor: np.ndarray  # [series]: zero for load that has never been negative
    groups: list[SeriesGroup]
    config: Config
    window: ForecastWindow
    weather_scenarios: WeatherScenarios
    resampled: dict[int, ResampledDays] = field(default_factory=dict)  # by row: the on/off loads, which no group has
    upper_tail: UpperTail | None = None  # it narrows the top of `at_levels`, wherever values are read from those
    warnings: tuple[str, ...] = ()
    reconciled: np.ndarray | None = None  # [series, lead]: a tree's point forecasts, which add up

    @cached_property
    def active(self) -> np.ndarray:
        return np.flatnonzero(self.status["status"].to_numpy() != "skipped")

    @cached_property
    def ahead(self) -> LoadData:
        """The horizon's rows, which are empty."""
        origin = self.past.values.shape[1]
        return self.past.rows(origin, origin + self.at_levels.shape[1])

    @property
    def point(self) -> np.ndarray:
        if self.reconciled is not None:
            return self.reconciled
        return np.maximum(self.at_levels[..., MEDIAN], self.floor[:, None])

    def description(self) -> str:
        """What is forecast, and as of when."""
        ahead, (first, stop) = self.ahead, self.window.leads[0].tolist()
        place, age = ahead.places[0], self.window.issue - ahead.start
        span = f"{describe((stop - first) * ahead.step)} from {ahead.label(first)}"
        if self.config["days"]:
            dates = place.wall_clock(ahead.timestamps[[first, stop - 1]]).strftime("%a %d %b %Y")
            span = " to ".join(dict.fromkeys(dates))
        if not (age or self.config["days"]):
            return span
        return f"{span}, issued {place.iso(pd.DatetimeIndex([self.window.issue]))[0]} with readings to {ahead.label(0)}"

    def check_any(self) -> None:
        if not len(self.active):
            raise KoopcastError(f"No series can be forecast: {self.status['reason'].iloc[0]}. Give newer data.")

    def noting(self, warning: str, reasons: dict[str, str]) -> "Distribution":
        """With a warning, and its reasons added to the status of the series that the model forecast."""
        added = self.status["series"].map(reasons).where(self.status["status"] == "ok")
        pairs = zip(self.status["reason"], added, strict=True)
        joined = ["; ".join(one for one in pair if isinstance(one, str)) or None for pair in pairs]
        status = self.status.assign(reason=pd.Series(joined, self.status.index, dtype=object))
        return replace(self, status=status, warnings=(*self.warnings, warning))

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return self.at_scores(slice(None), normal_scores(levels))

    def wanted_quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """NaN at the leads that were not asked for."""
        return np.where(self.window.mask()[..., None], self.quantiles(levels), np.nan)

    @property
    def wanted_point(self) -> np.ndarray:
        return np.where(self.window.mask(), self.point, np.nan)

    def fan(self, levels: Sequence[float]) -> np.ndarray:
        """`wanted_quantiles`, with the point forecast in the median's place."""
        values = self.wanted_quantiles(levels)
        values[..., list(levels).index(0.5)] = self.wanted_point
        return values

    def own_paths(self, count: int, seed: int, wanted: np.ndarray) -> PathPieces:
        """Sample paths for the series that are true in `wanted`. They are not made to add up over a tree."""
        for at, group in enumerate(self.groups):
            if not len(rows := group.positions[wanted[group.positions]]):
                continue
            with torch.no_grad():
                scores = group.scores(count, RandomStreams.seeded(seed, at))
            scores = scores[np.flatnonzero(group.used)[wanted[group.positions]], :, : self.at_levels.shape[1]]
            for first in range(0, len(scores), 64):
                positions = rows[first : first + 64]
                yield positions, self.at_scores(positions, scores[first : first + 64].mT.float()).swapaxes(1, 2)
        for row in (row for row in self.resampled if wanted[row]):
            paths = self.resampled[row].paths(count, np.random.default_rng([seed, row]))
            yield np.array([row]), paths.clip(min=self.floor[row])[None]

    def parts(self, positions: list[int]) -> dict[int, dict[str, np.ndarray]]:
        """For each of `positions` that a model forecast: terms that add up to its point forecast."""
        found = {}
        for group in self.groups:
            if group.parts is not None and (wanted := np.isin(group.positions, positions)).any():
                parts = group.parts(np.flatnonzero(group.used)[wanted])
                for at, position in enumerate(group.positions[wanted].tolist()):
                    found[position] = {name: part[at, : self.at_levels.shape[1]] for name, part in parts.items()}
                    if self.reconciled is not None:
                        found[position]["reconciliation"] = self.point[position] - sum(found[position].values())
        return found

    def table(self, as_text: bool) -> pd.DataFrame:
        positions, levels, ahead = self.active, self.config["quantiles"], self.ahead
        precision = np.float32 if as_text else np.float64  # further digits in a file would be noise
        wanted = self.window.mask()[positions]
        quantiles = self.quantiles(levels)[positions][wanted].astype(precision)
        stamps = stamp_column([ahead.places[at] for at in positions], ahead.timestamps, as_text)
        return pd.DataFrame(
            {
                "series": np.repeat(np.array(ahead.series, dtype=object)[positions], wanted.sum(axis=1)),
                "timestamp": stamps[wanted.ravel()],
                "forecast": self.point[positions][wanted].astype(precision if self.reconciled is None else float),
                **{f"q{level:g}": quantiles[:, at] for at, level in enumerate(levels)},
            }
        )

    def at_scores(self, positions: slice | np.ndarray, scores: torch.Tensor) -> np.ndarray:
        values = at_scores(torch.from_numpy(self.at_levels[positions]).to(scores.dtype), scores).numpy()
        if self.upper_tail is not None:
            values = self.upper_tail.narrowed(values, self.at_levels[positions, :, MEDIAN], positions)
        return np.maximum(values, self.floor[positions, None, None], out=values)
