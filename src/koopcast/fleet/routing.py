"""Which shard a series belongs to.

Shards are ranges of the series' names in sorted order. So series with like names stay together, and a new meter has a
shard without anyone keeping a list of names.
"""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from koopcast.data.names import caseless

TOP = -1  # in place of a shard's number, for a tree's parents and for the total


def sort_key(name: str) -> str:
    """The same for all the spellings that the reader takes for one series."""
    return caseless(name.strip())


@dataclass(frozen=True)
class Router:
    firsts: list[str]  # each shard's lowest key; the first shard also takes any lower key
    top_keys: frozenset[str]

    @classmethod
    def of(cls, firsts: list[str], top_names: Iterable[str]) -> Self:
        return cls(firsts, frozenset(map(sort_key, top_names)))

    @classmethod
    def dividing(cls, keys: Collection[str], size: int, top_names: Iterable[str]) -> Self:
        """Shards of about equal size, of at most `size` series."""
        top_keys = frozenset(map(sort_key, top_names))
        ordered = sorted(key for key in keys if key not in top_keys)
        count = math.ceil(len(ordered) / size)
        return cls([ordered[shard * len(ordered) // count] for shard in range(count)], top_keys)

    def __call__(self, names: Iterable[str]) -> np.ndarray:
        """Each series' shard."""
        shards = (
            TOP if key in self.top_keys else bisect_right(self.firsts, key, 1) - 1 for key in map(sort_key, names)
        )
        return np.fromiter(shards, np.int32)
