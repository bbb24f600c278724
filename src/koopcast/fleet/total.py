"""The total of a fleet that has no tree. As in any panel, it is the sum of the series' sample paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData, LoadLimits
from koopcast.data.places import Place
from koopcast.distribution.distribution import Distribution, SeriesGroup
from koopcast.fleet.inputs import ShardInputs
from koopcast.fleet.outcomes import Outcomes
from koopcast.fleet.sums import GroupSums
from koopcast.reading.load_limits import read_limits
from koopcast.scoring.metrics import series_means
from koopcast.uncertainty.levels import LEVELS, ranks_as_scores
from koopcast.weather.postprocessing import WeatherScenarios

_LARGEST_SHARE_OF_A_METER = 0.3  # of a fleet's load; a larger series may be the sum of others
_SERIES_TO_DOUBT_A_SUM = 20


def sizes_of(series: Sequence[str], load: np.ndarray) -> list[Any]:
    """The largest of a shard's series, the size of its load, the size of all their load, and their number."""
    sizes = np.nan_to_num(series_means(np.abs(load)))
    return [series[int(sizes.argmax())], float(sizes.max()), float(sizes.sum()), len(sizes)]


@dataclass
class TotalSums:
    """The sums of the shards' readings and paths."""

    readings: GroupSums = field(default_factory=GroupSums)
    paths: np.ndarray | None = None  # [path, lead], or [path, origin, lead] in a backtest
    issue: str = ""
    _sizes: list[list[Any]] = field(default_factory=list)  # each shard's `sizes_of`

    def add(self, facts: dict[str, Any], tensors: dict[str, torch.Tensor]) -> None:
        self.readings.add(facts["sums"], tensors["sums"].numpy())
        self._sizes.append(facts["sizes"])
        paths = tensors["paths"].double().numpy()
        self.paths, self.issue = paths if self.paths is None else self.paths + paths, facts.get("issue", "")

    def is_sound(self, config: Config, series: int, outcomes: Outcomes) -> bool:
        """Whether there is a total that counts no load twice. It tells `outcomes` what the total holds."""
        if self.paths is None:
            return False
        name, largest, *_ = max(self._sizes, key=lambda sizes: sizes[1])
        load, count = np.sum([sizes[2:] for sizes in self._sizes], axis=0)
        if largest > _LARGEST_SHARE_OF_A_METER * load and count >= _SERIES_TO_DOUBT_A_SUM and config["sums"] is None:
            outcomes.warnings.append(
                f"There is no total, since {name!r} may or may not hold other series' load. Name the series that do, "
                f"as in sums=[{name}], or set sums=[] if none does."
            )
            return False
        outcomes.notes.append(f"The total holds {count:,.0f} of the {series:,} series.")
        return True

    def load(self, name: str, limits: LoadLimits | None, for_scoring: bool = False) -> LoadData:
        load = self.readings.load({name: name}, for_scoring=for_scoring)
        return replace(load, limits=None if limits is None else {name: limits})

    def forecast(self, config: Config, name: str, limits: LoadLimits | None) -> Distribution:
        assert self.paths is not None
        return total_forecast(config, self.load(name, limits), self.paths, pd.Timestamp(self.issue))


def limits_of_total(inputs: ShardInputs, name: str) -> LoadLimits | None:
    no_readings = np.zeros((1, 0)), (), np.zeros((1, 0, 0))
    total = LoadData((name,), (Place(),), pd.Timestamp(0), pd.Timedelta("1h"), *no_readings)
    return read_limits(tables, {}, total).get(name) if (tables := inputs.tables.get("limits")) else None


def total_forecast(config: Config, past: LoadData, paths: np.ndarray, issue: pd.Timestamp) -> Distribution:
    """`past` is the total's one series, up to the origin, and `paths` [path, lead] are the shards' summed paths."""
    window = ForecastRequest.of(config, past.step).at(past, past.steps.size, issue).up_to(paths.shape[1])
    paths = paths[:, : window.horizon]
    scores = ranks_as_scores(torch.from_numpy(paths.T.copy()), ties_in_order=True).T[None]
    status = {"series": past.series, "status": "ok", "model": config["name"], "reason": None}
    return Distribution(
        past,
        Cleaner(**config["cleaning"] | {"rules": []})(past)[1],
        pd.DataFrame(status, dtype=object),
        np.quantile(paths, LEVELS.numpy(), axis=0).T[None],
        np.array([0.0 if paths.min() >= 0 else -np.inf]),
        [SeriesGroup(np.array([0]), np.array([True]), lambda *_: scores, None)],
        config,
        window,
        WeatherScenarios(np.zeros((1, window.horizon, 0))),
    )
