"""Known changes to the load, such as a new customer, a transfer between feeders or a demand-response event.

    load = scale * base load + add

Models learn and forecast only the base load (base_load.py), so that an adjustment never counts twice.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.places import WIDEST_OFFSET, Place
from koopcast.data.steps import Steps
from koopcast.data.tree import Tree

NO_END = pd.Timestamp("2200-01-01")  # the end of an adjustment that has none


class Adjustment(NamedTuple):
    """It runs from `start` up to, but not including, `end`. Times with no zone are on each series' local clock."""

    name: str  # empty if it has none
    start: pd.Timestamp
    end: pd.Timestamp
    series: str | None  # None for each series that is not a sum of others
    add: float
    scale: float

    def as_json(self) -> list[object]:
        return [self.name, self.start.isoformat(), self.end.isoformat(), *self[3:]]

    def seconds(self, place: Place) -> tuple[int, int]:
        """Its start and end at this place, in seconds from 1970."""
        return _seconds(self.start, place), _seconds(self.end, place)

    def may_touch(self, steps: Steps) -> bool:
        first, stop = self.start.value // 10**9, self.end.value // 10**9
        return first - WIDEST_OFFSET < steps.stop and stop + WIDEST_OFFSET > steps.first


class Effects(NamedTuple):
    """The adjustments' combined effect on each series. Both are [series, time]."""

    scale: np.ndarray
    add: np.ndarray


def effects_of(
    adjustments: Sequence[Adjustment], series: Sequence[str], places: Sequence[Place], steps: Steps, tree: Tree | None
) -> Effects | None:
    """None if no adjustment touches these series and steps. A step that is partly covered gets that share.

    In a tree, a scale also applies to all that is below its series, and an addition to all that is above.
    """
    if not (current := [adjustment for adjustment in adjustments if adjustment.may_touch(steps)]):
        return None
    effects = Effects(np.ones((len(series), steps.size)), np.zeros((len(series), steps.size)))
    rows, tree = {name: row for row, name in enumerate(series)}, tree or Tree({})
    for adjustment in current:
        for row in (rows[name] for name in _reached(adjustment, series, tree) if name in rows):
            start, end = ((time - steps.first) / steps.length for time in adjustment.seconds(places[row]))
            first, stop = np.clip([np.floor(start), np.ceil(end)], 0, steps.size).astype(int)
            edges = np.arange(first, stop + 1).clip(start, end)
            effects.add[row, first:stop] += adjustment.add * np.diff(edges)
            effects.scale[row, first:stop] *= 1 + (adjustment.scale - 1) * np.diff(edges)
    return effects if effects.add.any() or (effects.scale != 1).any() else None


def parents_added_to(adjustments: Sequence[Adjustment] | None, tree: Tree | None) -> set[str]:
    """The parents that get load of their own. It belongs to none of their children, and so goes to their rest."""
    return {one.series for one in adjustments or () if one.add and tree and one.series and one.series in tree.children}


def _reached(adjustment: Adjustment, series: Sequence[str], tree: Tree) -> Iterator[str]:
    """The series that the adjustment changes. A parent comes once for each addition below it."""
    if not adjustment.add:
        yield from series if adjustment.series is None else _at_or_below(adjustment.series, tree)
        return
    names = [adjustment.series]
    if adjustment.series is None:
        names = list({*series, *tree.parents} - {*tree.children, *tree.rests})
    for first in names:
        name = tree.rest_of.get(first or "", first)
        while name is not None:
            yield name
            name = tree.parents.get(name)


def _at_or_below(name: str, tree: Tree) -> list[str]:
    names = [name]
    for parent in names:  # the list grows as it is read
        names += tree.children.get(parent, ())
    return names


@lru_cache(maxsize=2**14)
def _seconds(stamp: pd.Timestamp, place: Place) -> int:
    return int(place.instant(stamp).timestamp())
