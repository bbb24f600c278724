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
    """A series that it does not name is outside it."""

    parents: dict[str, str]  # by child
    # These two are settled for a fit. Neither has readings of its own.
    summed: list[str] = field(default_factory=list)  # the parents that are not measured
    rests: list[str] = field(default_factory=list)  # for a measured parent, the child that stands for all else
    is_settled: bool = False
    places: dict[str, Place] = field(default_factory=dict)  # of parents, as far as the metadata gives them

    def __post_init__(self) -> None:
        _ = self.depths

    def above(self, names: Sequence[str]) -> dict[str, str]:
        """The `parents` of these and of their ancestors."""
        wanted = set(names)
        for parent, children in self.children.items():
            wanted |= {parent} if wanted.intersection(children) else set()
        return {child: parent for child, parent in self.parents.items() if child in wanted}

    @cached_property
    def children(self) -> dict[str, list[str]]:
        """By parent, with each parent after all those under it."""
        found = defaultdict(list)
        for child, parent in self.parents.items():
            found[parent].append(child)
        return {parent: found[parent] for parent in sorted(found, key=lambda name: -self.depths[name])}

    @cached_property
    def rest_of(self) -> dict[str, str]:
        """By parent."""
        return {self.parents[name]: name for name in self.rests}

    @cached_property
    def depths(self) -> dict[str, int]:
        """A root's is 0."""
        depths: dict[str, int] = {}
        for name in self.parents:
            path: dict[str, None] = {}
            while name not in depths and name in self.parents:
                if name in path:
                    steps = [repr(one) for one in list(path)[list(path).index(name) :]]
                    steps[_MOST_NAMES_SHOWN:] = ["..."] * (len(steps) > _MOST_NAMES_SHOWN)
                    cycle = " -> ".join([*steps, repr(name)])
                    raise KoopcastError(
                        f"The parents in data.metadata go round in a cycle: {cycle}. Leave the top one's empty."
                    )
                path[name], name = None, self.parents[name]
            above = depths.setdefault(name, 0)
            depths |= {one: above + at for at, one in enumerate(reversed(path), 1)}
        return depths
