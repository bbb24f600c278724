"""Makes the meters' point forecasts add up to their bundle's (top.py), which is known only once every shard is done.

So each shard first returns the sums of its meters' shares, and keeps its tables as drafts. It is then given the shifts
that close the gaps, and finishes its tables.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.aggregation.tree.shares import shifted, shifts_to
from koopcast.runtime.files import replacing

_SHARES = ["_point", "_rise", "_fall"]


def bundle_name(parent: str) -> str:
    return f"{parent} (all its meters)"


class Membership:
    """Which of a shard's bundles each of its series is in."""

    def __init__(self, series: Sequence[str], parents: dict[str, str]) -> None:
        # A series outside the tree gets the row -1.
        self.rows, names = pd.factorize(np.array([parents.get(name) for name in series], dtype=object))
        self.parents: list[str] = list(names)

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """From [series, ...] to [bundle, ...]."""
        sums = np.zeros((len(self.parents) + 1, *shares.shape[1:]))
        np.add.at(sums, self.rows, shares)
        return sums[:-1]


@dataclass
class BundleShares:
    """The shares of each bundle's meters, summed over the shards."""

    parents_by_shard: dict[int, list[str]] = field(default_factory=dict)
    _sums: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, shard: int, parents: list[str], sums: np.ndarray) -> None:
        self.parents_by_shard[shard] = parents
        for parent, own in zip(parents, sums, strict=True):
            self._sums[parent] = self._sums.get(parent, 0) + own

    def shifts(self, series: Sequence[str], points: np.ndarray, lacking: Collection[str]) -> dict[int, np.ndarray]:
        """By shard: the shifts [bundle, ...], and a last row of zeros for any series outside the tree.

        `points` are the forecasts of the top's `series`. The meters of a `lacking` parent are not moved, since some of
        them have no forecast.
        """
        wanted = dict(zip(series, points, strict=True))
        by_parent = {
            parent: shifts_to(np.nan if parent in lacking else wanted.get(bundle_name(parent), np.nan), sums)
            for parent, sums in self._sums.items()
        }
        none = 0 * next(iter(by_parent.values()), points.sum(axis=0))
        return {
            shard: np.stack([*(by_parent[parent] for parent in parents), none])
            for shard, parents in self.parents_by_shard.items()
        }


def write_draft(path: Path, table: pd.DataFrame, shares: np.ndarray, bundles: np.ndarray, wanted: np.ndarray) -> None:
    """`table` has a row for each `wanted` [series, lead]. `bundles` [series] are the rows of a `Membership`."""
    series, lead = np.nonzero(wanted)
    columns = {"_bundle": bundles[series], "_lead": lead, **dict(zip(_SHARES, shares[wanted].T, strict=True))}
    with replacing(path) as stream:
        table.assign(**columns).to_parquet(stream, index=False, compression="lz4")


def finished_draft(path: Path, shifts: np.ndarray) -> pd.DataFrame:
    table = pd.read_parquet(path)
    points = shifted(table[_SHARES].to_numpy(), shifts[table.pop("_bundle"), table.pop("_lead")])
    return table.drop(columns=_SHARES).assign(forecast=points)
