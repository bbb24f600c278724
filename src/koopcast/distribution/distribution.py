"""A forecast distribution for every series of a panel, in the load's unit."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.config.shard_keys import SHARD_NUMBER
from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.distribution.resampled_days import ResampledDays
from koopcast.errors import KoopcastError
from koopcast.uncertainty.copula import RandomStreams
from koopcast.uncertainty.levels import MEDIAN, at_scores, normal_scores
from koopcast.uncertainty.saturation import UpperTail
from koopcast.weather.postprocessing import WeatherScenarios

_SERIES_IN_A_PIECE = 64  # paths are handed on for this many series at a time, to bound the memory

PathPieces = Iterator[tuple[np.ndarray, np.ndarray]]  # some rows at a time, with their paths [series, path, lead]

_GROUPS_IN_A_SHARD = 10_000  # more than any has, so that no two shards draw the same random numbers


class SeriesGroup(NamedTuple):
    """The series that one predictor forecast."""

    positions: np.ndarray  # their rows in the forecast
    used: np.ndarray  # [series of the predictor]: whether it is among them
    scores: Callable[[int, RandomStreams], torch.Tensor]  # draws standard normal scores [series, path, lead]
    # Gives the parts [series of the predictor, step], from so many steps before the origin on, for the series at some
    # positions. None for the fallback.
    parts: Callable[[int, np.ndarray], dict[str, np.ndarray]] | None


class Adjusted(NamedTuple):
    """How the user's adjustments are put back: load = scale * base load + offset. Both are [series, lead]."""

    scale: np.ndarray
    offset: np.ndarray  # for a parent, this also holds what the scaling of single children adds
    base_past: LoadData  # the weeks before the origin, without the adjustments


class InputFault(NamedTuple):
    """A warning that the forecast of some series is made from bad or missing input."""

    warning: str
    series: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Distribution:
    """Quantiles for each series and lead, and the means to draw sample paths that follow them.

    Arrays have a row for every series of `past`, and a skipped series' row is NaN. Leads count from the origin, where
    the readings end. Only the leads in `window` are given to the user.
    """

    past: LoadData  # the cleaned weeks before the origin
    changes: pd.DataFrame  # what cleaning changed in `past`
    status: pd.DataFrame  # a row for each series: series, status, model, reason
    at_levels: np.ndarray  # [series, lead, level], at LEVELS
    floor: np.ndarray  # [series]: the lowest possible value; 0 for load that has never been negative
    groups: list[SeriesGroup]
    config: Config
    window: ForecastWindow
    weather_scenarios: WeatherScenarios
    resampled: dict[int, ResampledDays] = field(default_factory=dict)  # by row: the on/off loads, which are in no group
    upper_tail: UpperTail | None = None  # narrows the highest values whenever they are read from `at_levels`
    warnings: tuple[str, ...] = ()
    faults: tuple[InputFault, ...] = ()  # their warnings are among `warnings`
    reconciled: np.ndarray | None = None  # [series, lead]: a tree's point forecasts, which add up
    # If this is set, `at_levels`, `floor` and `reconciled` are of the base load. Every method gives the load itself.
    adjusted: Adjusted | None = None

    @cached_property
    def unadjusted(self) -> "Distribution":
        """The forecast of the base load."""
        return self if self.adjusted is None else replace(self, past=self.adjusted.base_past, adjusted=None)

    @cached_property
    def active(self) -> np.ndarray:
        """The rows of the series that are not skipped."""
        return np.flatnonzero(self.status["status"].to_numpy() != "skipped")

    @cached_property
    def ahead(self) -> LoadData:
        """The horizon as load with no readings, which gives its timestamps and places."""
        origin = self.past.values.shape[1]
        return self.past.rows(origin, origin + self.at_levels.shape[1])

    @property
    def point(self) -> np.ndarray:
        """[series, lead]: the median, or in a tree the forecast that adds up."""
        base = (
            np.maximum(self.at_levels[..., MEDIAN], self.floor[:, None]) if self.reconciled is None else self.reconciled
        )
        return self.with_adjustments(slice(None), base[:, None])[:, 0]

    def with_adjustments(self, positions: slice | np.ndarray, base: np.ndarray) -> np.ndarray:
        """The load from values of the base load [series, any, lead], for the series at these `positions`."""
        if self.adjusted is None:
            return base
        return base * self.adjusted.scale[positions, None] + self.adjusted.offset[positions, None]

    def description(self) -> str:
        """A line for the user that says which span is forecast, and when the forecast was issued."""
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

    def noting(self, warning: str, reasons: dict[str, str], faulty: Collection[str] = ()) -> "Distribution":
        """The forecast with one more warning. `reasons`, by series, are added to the status of those that are "ok".

        If the warning is of bad or missing input, `faulty` names the series whose forecast suffers from it.
        """
        added = self.status["series"].map(reasons).where(self.status["status"] == "ok")
        pairs = zip(self.status["reason"], added, strict=True)
        joined = ["; ".join(one for one in pair if isinstance(one, str)) or None for pair in pairs]
        status = self.status.assign(reason=pd.Series(joined, self.status.index, dtype=object))
        faults = (*self.faults, InputFault(warning, tuple(faulty))) if faulty else self.faults
        return replace(self, status=status, warnings=(*self.warnings, warning), faults=faults)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """[series, lead, level]."""
        return self.at_scores(slice(None), normal_scores(levels))

    def wanted_quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """The quantiles, with NaN at the leads that were not asked for."""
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
        first_group = _GROUPS_IN_A_SHARD * (1 + self.config.get(SHARD_NUMBER, -1))
        for index, group in enumerate(self.groups, first_group):
            if not len(rows := group.positions[wanted[group.positions]]):
                continue
            with torch.no_grad():
                scores = group.scores(count, RandomStreams.seeded(seed, index))
            scores = scores[np.flatnonzero(group.used)[wanted[group.positions]], :, : self.at_levels.shape[1]]
            for first in range(0, len(scores), _SERIES_IN_A_PIECE):
                positions = rows[first : first + _SERIES_IN_A_PIECE]
                yield (
                    positions,
                    self.at_scores(positions, scores[first : first + _SERIES_IN_A_PIECE].mT.float()).swapaxes(1, 2),
                )
        for row in (row for row in self.resampled if wanted[row]):
            paths = self.resampled[row].paths(count, np.random.default_rng([seed, row]))
            yield np.array([row]), self.with_adjustments(np.array([row]), paths.clip(min=self.floor[row])[None])

    def table(self, as_text: bool, levels: Sequence[float] | None = None) -> pd.DataFrame:
        """The table of `forecast.csv`. With `as_text`, timestamps are text and numbers are rounded for a file."""
        positions, levels, ahead = self.active, levels or self.config["quantiles"], self.ahead
        precision = np.float32 if as_text else np.float64  # in a file, more digits would be noise
        wanted = self.window.mask()[positions]
        quantiles = self.quantiles(levels)[positions][wanted].astype(precision)
        stamps = stamp_column([ahead.places[index] for index in positions], ahead.timestamps, as_text)
        return pd.DataFrame(
            {
                "series": np.repeat(np.array(ahead.series, dtype=object)[positions], wanted.sum(axis=1)),
                "timestamp": stamps[wanted.ravel()],
                "forecast": self.point[positions][wanted].astype(precision if self.reconciled is None else float),
                **{f"q{level:g}": quantiles[:, index] for index, level in enumerate(levels)},
            }
        )

    def at_scores(self, positions: slice | np.ndarray, scores: torch.Tensor) -> np.ndarray:
        """[series, lead, score]: the load at each standard normal score, for the series at these `positions`."""
        values = at_scores(torch.from_numpy(self.at_levels[positions]).to(scores.dtype), scores).numpy()
        if self.upper_tail is not None:
            values = self.upper_tail.narrowed(values, self.at_levels[positions, :, MEDIAN], positions)
        np.maximum(values, self.floor[positions, None, None], out=values)
        return self.with_adjustments(positions, values.swapaxes(1, 2)).swapaxes(1, 2)
