"""A network as a tree: which series is under which."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from koopcast.data.places import Place
from koopcast.errors import KoopcastError

_MOST_NAMES_SHOWN = 10


@dataclass(frozen=True)
class Tree:
    """The parent of each series. A series that the tree does not name is outside the tree."""

    parents: dict[str, str]  # by child
    # `summed` and `rests` name series that have no readings. They are worked out once, for a fit.
    summed: list[str] = field(default_factory=list)  # the parents that are not measured
    rests: list[str] = field(default_factory=list)  # added children: a measured parent's load minus its other children
    is_settled: bool = False  # whether `summed` and `rests` have been worked out
    places: dict[str, Place] = field(default_factory=dict)  # by parent, where the metadata gives a place

    def __post_init__(self) -> None:
        _ = self.depths  # refuses a cycle

    def above(self, names: Sequence[str]) -> dict[str, str]:
        """The entries of `parents` for the named series and for all their ancestors."""
        included = set(names)
        for parent, children in self.children.items():
            if included.intersection(children):
                included.add(parent)
        return {child: parent for child, parent in self.parents.items() if child in included}

    @cached_property
    def children(self) -> dict[str, list[str]]:
        """Each parent's children. A parent comes after all the parents that are below it."""
        found = defaultdict(list)
        for child, parent in self.parents.items():
            found[parent].append(child)
        return {parent: found[parent] for parent in sorted(found, key=lambda name: -self.depths[name])}

    @cached_property
    def rest_of(self) -> dict[str, str]:
        """For each parent that has one, the name of its child in `rests`."""
        return {self.parents[name]: name for name in self.rests}

    @cached_property
    def depths(self) -> dict[str, int]:
        """How many ancestors each series has. Raises an error if the parents form a cycle."""
        depths: dict[str, int] = {}
        for name in self.parents:
            path: dict[str, None] = {}  # an ordered set, from the series up towards its root
            while name not in depths and name in self.parents:
                if name in path:
                    steps = [repr(node) for node in list(path)[list(path).index(name) :]]
                    if len(steps) > _MOST_NAMES_SHOWN:
                        steps[_MOST_NAMES_SHOWN:] = ["..."]
                    cycle = " -> ".join([*steps, repr(name)])
                    raise KoopcastError(
                        f"The parents in data.metadata go round in a cycle: {cycle}. Leave the top one's empty."
                    )
                path[name] = None
                name = self.parents[name]
            top_depth = depths.setdefault(name, 0)
            depths |= {node: top_depth + below for below, node in enumerate(reversed(path), 1)}
        return depths
