"""A tree's parents and children, as rows of one forecast."""

from typing import NamedTuple, Self

import numpy as np

from koopcast.distribution.distribution import Distribution


class Branches(NamedTuple):
    """The nodes that have a forecast, as rows of that forecast."""

    children: dict[int, np.ndarray]  # by parent; a parent comes after all the parents below it
    parents: np.ndarray  # [series]; -1 for none

    @property
    def is_leaf(self) -> np.ndarray:
        return np.isin(np.arange(len(self.parents)), list(self.children), invert=True)

    @classmethod
    def of(cls, forecast: Distribution) -> Self:
        past, children = forecast.past, {}
        parents, is_active = np.full(len(past.series), -1), np.isin(np.arange(len(past.series)), forecast.active)
        for name, own in past.tree.children.items() if past.tree else ():
            [parent], rows = past.positions([name]), past.positions(own)
            if is_active[parent] and len(rows := rows[is_active[rows]]):
                children[int(parent)], parents[rows] = rows, parent
        return cls(children, parents)
