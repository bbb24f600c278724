"""Sums of readings over groups of series. Each shard sums its own series, and the shards' sums are then added."""

import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.tree.nodes import Sum, sum_of
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.errors import KoopcastError
from koopcast.operators.filters import repeat_through_gaps
from koopcast.runtime.workspace import Serialised

# Some meters of a large fleet are always missing. A sum is scored where no more than this share of it is filled in.
_MOST_FILLED_FOR_SCORING = 0.02
_RESTATED_DAYS = 56  # further back, a new meter's repeated load counts as filled in, and too much of it leaves a gap


def shard_sums(
    cleaned: LoadData,
    group_of: Mapping[str, str],
    stations: Mapping[str, Iterable[str]] | None = None,
    strictly: bool = False,
) -> Serialised:
    """The sum of each group of a shard's series, and where the group lies. `cleaned` ends at its last reading.

    `stations` are by series, and by default the metadata's. `strictly` is for scoring, as in `summed_up`.
    """
    stations = stations or (cleaned.weather.named if cleaned.weather else {})
    rows = defaultdict(list)
    for row, name in enumerate(cleaned.series):
        if name in group_of:
            rows[group_of[name]].append(row)

    def location(own: list[int]) -> dict[str, Any]:
        found = asdict(statistics.mode(cleaned.places[row] for row in own))
        found["station"] = ";".join(sorted({one for row in own for one in stations.get(cleaned.series[row], ())}))
        if cleaned.coordinates is not None:
            medians = pd.DataFrame(cleaned.coordinates[own], columns=["longitude", "latitude"]).median()
            found |= medians.dropna().to_dict()
        return found

    sums = np.array(
        [
            sum_of(values, cleaned.day, True) if strictly else _sum_of_todays_meters(values, cleaned.day)
            for values in (cleaned.values[own] for own in rows.values())
        ]
    )
    facts = grid_facts(cleaned) | {"groups": {group: location(own) for group, own in rows.items()}}
    return Serialised(facts, {"sums": torch.from_numpy(sums.reshape(len(rows), 3, cleaned.steps.size))})


def _sum_of_todays_meters(values: np.ndarray, day: int) -> Sum:
    """The sum as if each meter had always been there: its first week is repeated back in time.

    Otherwise a bundle's forecast would lack a new meter's load, and the other meters' would be lowered to add up.
    """
    is_known = ~np.isnan(values)
    is_before = ~np.logical_or.accumulate(is_known, axis=1) & (is_known.sum(axis=1, keepdims=True) >= day)
    if not is_before.any():
        return sum_of(values, day, strictly=False)
    earlier = repeat_through_gaps(torch.tensor(values).flip(1), day).flip(1).numpy()
    is_recent = np.arange(values.shape[1]) >= values.shape[1] - _RESTATED_DAYS * day
    total = sum_of(np.where(is_before & is_recent, earlier, values), day, strictly=False)
    is_reporting = is_known[:, -SILENT_DAYS * day :].any(axis=1, keepdims=True)
    return total._replace(filled=total.filled + np.where(is_before & ~is_recent & is_reporting, earlier, 0).sum(axis=0))


def grid_facts(load: LoadData) -> dict[str, Any]:
    return {"start": load.start.isoformat(), "step": load.steps.length, "unit": load.unit, "measure": load.measure}


def grid_of(facts: dict[str, Any]) -> LoadData:
    """A load with no series and no rows, from `grid_facts`."""
    start, step = pd.Timestamp(facts["start"]), pd.Timedelta(seconds=facts["step"])
    empty = np.zeros((0, 0)), (), np.zeros((1, 0, 0))
    return LoadData((), (), start, step, *empty, unit=facts["unit"], measure=facts["measure"])


def check_same_grid(grid: LoadData, facts: dict[str, Any]) -> None:
    other = grid_of(facts)
    if (
        other.step != grid.step
        or (other.start.tz is None) != (grid.start.tz is None)
        or (other.start - grid.start) % grid.step
    ):
        raise KoopcastError("The shards' readings have different steps. Set data.resample, such as to 1h.")
    if other.unit != grid.unit:
        raise KoopcastError(f"Some readings are in {other.unit}, and others in {grid.unit}. Convert them.")


@dataclass
class GroupSums:
    """The sums so far. A group's sum is a gap wherever one of its shards has no rows."""

    locations: dict[str, dict[str, Any]] = field(default_factory=dict)  # by group, as rows of `data.metadata`
    _sums: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)  # by group: the first row, and its `Sum`
    _grid: LoadData | None = None  # it has no series, and its rows cover all the sums

    def add(self, facts: dict[str, Any], sums: np.ndarray) -> None:
        """The arguments are from `shard_sums`."""
        self._grid = grid = self._grid or grid_of(facts)
        check_same_grid(grid, facts)
        self.locations = facts["groups"] | self.locations
        for group, own in zip(facts["groups"], sums, strict=True):
            first = (pd.Timestamp(facts["start"]) - grid.start) // grid.step
            if group in self._sums:
                earlier, so_far = self._sums[group]
                low = max(first, earlier)
                size = max(min(first + own.shape[1], earlier + so_far.shape[1]) - low, 0)
                first, own = low, own[:, low - first :][:, :size] + so_far[:, low - earlier :][:, :size]
            self._sums[group] = first, own

    def load(self, names: Mapping[str, str], lacking: Collection[str] = (), for_scoring: bool = False) -> LoadData:
        """The groups as series, under these `names`. The `lacking` groups are empty, since a shard of theirs failed."""
        assert self._grid is not None
        low = min(first for first, _ in self._sums.values())
        high = max(first + own.shape[1] for first, own in self._sums.values())
        values = np.full((len(self._sums), high - low), np.nan)
        for row, (group, (first, own)) in enumerate(self._sums.items()):
            if group not in lacking and (total := Sum(*own)).size.any():
                known = total.where_mostly_read(_MOST_FILLED_FOR_SCORING) if for_scoring else total.where_mostly_read()
                values[row, first - low : first - low + len(known)] = known
        places = (Place(self.locations[group]["timezone"], self.locations[group]["country"]) for group in self._sums)
        return replace(
            self._grid,
            series=tuple(names[group] for group in self._sums),
            places=tuple(places),
            start=self._grid.instant(low),
            values=values,
            covariates=np.zeros((1, high - low, 0)),
        )
