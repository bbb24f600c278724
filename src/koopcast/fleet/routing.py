"""Which shard a series belongs to.

Shards are ranges of the series' names in sorted order. So series with like names stay together, and a new meter has a
shard without anyone keeping a list of names. New meters often get ever higher numbers, which would all go to the last
shard. So a name past the last range goes to a shard that its hash chooses.
"""

import math
import zlib
from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from koopcast.data.names import caseless
from koopcast.saving.shards import Fleet

TOP = -1  # in place of a shard's number, for a tree's parents and for the total


def shard_name(shard: int) -> str:
    """For its files and folders."""
    return "top" if shard == TOP else f"{shard:05}"


def sort_key(name: str) -> str:
    """The same for all the spellings that the reader takes for one series."""
    return caseless(name.strip())


@dataclass(frozen=True)
class Router:
    firsts: list[str]  # each shard's lowest key; the first shard also takes any lower key
    last: str  # the highest key when the fleet was divided
    top_keys: frozenset[str]

    @classmethod
    def of(cls, firsts: list[str], last: str, top_names: Iterable[str]) -> Self:
        return cls(firsts, last, frozenset(map(sort_key, top_names)))

    @classmethod
    def of_saved(cls, fleet: Fleet) -> Self:
        return cls.of([shard.first for shard in fleet.shards], fleet.last, [*fleet.parents, fleet.total_name])

    @classmethod
    def dividing(cls, keys: Collection[str], size: int, top_names: Iterable[str]) -> Self:
        """Shards of about equal size, of at most `size` series."""
        top_keys = frozenset(map(sort_key, top_names))
        ordered = sorted(key for key in keys if key not in top_keys)
        count = math.ceil(len(ordered) / size)
        return cls([ordered[shard * len(ordered) // count] for shard in range(count)], ordered[-1], top_keys)

    def __call__(self, names: Iterable[str]) -> np.ndarray:
        """Each series' shard."""
        return np.fromiter(map(self._shard_of, map(sort_key, names)), np.int32)

    def _shard_of(self, key: str) -> int:
        if key in self.top_keys:
            return TOP
        if key > self.last:
            return zlib.crc32(key.encode(errors="replace")) % len(self.firsts)
        return bisect_right(self.firsts, key, 1) - 1


def shards_of(names: Sequence[str], fleet: Fleet) -> Fleet:
    """The fleet with only the shards that these series need, and with no tree. A parent needs them all."""
    if TOP in (numbers := set(Router.of_saved(fleet)(names).tolist())):
        return fleet
    return replace(fleet, shards=[fleet.shards[at] for at in sorted(numbers)], top=None, total_limits=None)
