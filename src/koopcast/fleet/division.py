"""Divides a fleet into shards for the first time, from the names in its readings."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from koopcast.config import Config
from koopcast.config.shard_keys import FLEET_SIZE
from koopcast.data.named_series import name_of_total
from koopcast.data.tree import Tree
from koopcast.errors import KoopcastError, listing
from koopcast.fleet.inputs import FleetInputs, ShardInputs, check_can_be_divided, shard_settings
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.fleet.routing import TOP, Router, sort_key
from koopcast.fleet.sources import LongSource, long_source
from koopcast.fleet.spill import keys_in, spilled

# Unless `shard` is set, a fleet of more series than this is divided. No table with fewer rows can be such a fleet.
_MOST_SERIES_UNDIVIDED = 4000
_LEAST_ROWS_TO_DIVIDE = _MOST_SERIES_UNDIVIDED * 14 * 24
_SHARD_SERIES = (200, 2000)  # the fewest and the most
_SHARD_ROWS = 3_000_000  # a worker needs about 1.5 GB for so many


@dataclass(frozen=True)
class Division:
    router: Router
    tree: Tree | None
    total_name: str
    series: int
    shards: dict[int, ShardInputs]  # by number, and for `TOP`
    unreadable: list[str]  # a message for each file that is left out
    digest: str = ""  # of all the data

    @property
    def numbers(self) -> range:
        return range(len(self.router.firsts))

    @property
    def parent_depths(self) -> dict[str, int] | None:
        """None if there is no tree."""
        return {parent: self.tree.depths[parent] for parent in self.tree.children} if self.tree else None

    def lacking(self, shards_that_worked: Collection[int]) -> set[str]:
        """The parents that have meters in any other shard."""
        failed = (self.shards[at] for at in self.numbers if at not in shards_that_worked)
        return {parent for inputs in failed for parent in inputs.parents.values()}

    def settings(self, config: Config, shard: int) -> Config:
        """The keys in which a shard's config differs from the fleet's."""
        return shard_settings(config, self.router, shard) | ({} if shard == TOP else {FLEET_SIZE: self.series})

    def name(self, shard: int) -> str:
        return f"The shard that starts at {self.router.firsts[shard]!r}"


def fleet_source(config: Config, scratch: Path) -> LongSource:
    """The readings, if they may be a fleet's."""
    least_rows = 0 if config["shard"] else _LEAST_ROWS_TO_DIVIDE
    if config["data"]["path"] is None or not (source := long_source(config["data"], scratch, least_rows)):
        raise NeedsOneProcessError("data.path is not a long table in Parquet or a database" if config["shard"] else "")
    return source


def planned(config: Config, source: LongSource) -> Division:
    """The shards, with all their data except the readings. Call it within `on_all_workers`."""
    keys = keys_in(source)
    if len(keys) <= (config["shard"] or _MOST_SERIES_UNDIVIDED):
        raise NeedsOneProcessError
    inputs = FleetInputs.of(config)
    if tree := inputs.tree:
        _check_names(tree, keys)
    check_can_be_divided(config, tree is not None, is_for_a_fit=True)
    total_name = name_of_total(keys)
    size = config["shard"] or int(np.clip(_SHARD_ROWS * len(keys) // source.rows, *_SHARD_SERIES))
    router = Router.dividing(keys, size, [*(tree.children if tree else ()), total_name])
    return Division(router, tree, total_name, len(keys), inputs.divided(router, tree is not None), [], inputs.digest())


def divided(config: Config, source: LongSource, scratch: Path) -> Division:
    """As `planned`, with the readings too."""
    plan = planned(config, source)
    rows = spilled(source, plan.router, scratch)
    for shard, blocks in rows.blocks.items():
        plan.shards[shard].blocks, plan.shards[shard].id_column = blocks, source.id_column
    return replace(plan, unreadable=rows.unreadable, digest=plan.digest + rows.digest)


def _check_names(tree: Tree, keys: set[str]) -> None:
    if unknown := [name for name in tree.parents if name not in tree.children and sort_key(name) not in keys]:
        raise KoopcastError(
            f"data.metadata gives a parent to {listing(unknown, 5)}, which the data lacks. Its parent would not add up "
            "without it, so mend or remove its row."
        )
