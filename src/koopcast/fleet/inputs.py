"""Divides a command's data among the shards: the readings, the metadata, the side tables and the named settings."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.forecast_keys import parsed_issue
from koopcast.config.names import as_names
from koopcast.config.shard_keys import SHARD_NUMBER
from koopcast.data.load_data import LoadData
from koopcast.data.tree import Tree
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.fleet.routing import TOP, Router, sort_key
from koopcast.fleet.spill import Block, tables_of
from koopcast.reading import cells
from koopcast.reading.columns.metadata import parents_in
from koopcast.reading.formats.sources import OpenedTables, open_tables
from koopcast.reading.read import read_remembering
from koopcast.reading.remembered import OPTIONAL_COVARIATES
from koopcast.reading.side_tables import READERS
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.runtime.engines import in_this_process
from koopcast.weather.providers import provider_named

_NOT_BY_SHARD = ("rival", "future")  # tables of this kind are as large as the readings


@dataclass
class ShardInputs:
    """One shard's share of the data."""

    blocks: list[Block] = field(default_factory=list)
    id_column: str = ""
    tables: dict[str, OpenedTables] = field(default_factory=dict)  # by `data.*` key; small readings are under "path"
    parents: dict[str, str] = field(default_factory=dict)  # by the sort keys of its series

    @property
    def has_readings(self) -> bool:
        return bool(self.blocks or self.tables.get("path"))

    def data(self, config: Config, with_side_tables: bool = False) -> Config:
        """The `data.*` settings, with this shard's tables in place of the whole ones."""
        left_out = ("path", "query", *(() if with_side_tables else READERS))
        own = {key: tables or None if key == "metadata" else tables for key, tables in self.tables.items()}
        return config["data"] | own | dict.fromkeys(left_out)

    def parents_of(self, series: Iterable[str]) -> dict[str, str]:
        return {name: self.parents[key] for name in series if (key := sort_key(name)) in self.parents}

    def readings(self) -> OpenedTables:
        return OpenedTables([*tables_of(self.blocks, self.id_column), *self.tables.get("path", ())])

    def read(self, config: Config, remembered: dict[str, Any], **needed: object) -> LoadData:
        """The readings, with no side tables."""
        given = {key: value for key, value in self.data(config).items() if value is not None}
        return read_remembering(self.readings(), {"series": self.id_column} | needed | given, remembered)

    def read_load_alone(self, config: Config, remembered: dict[str, Any], **needed: object) -> LoadData:
        """The same, without reading or fetching `data.weather`."""
        alone = replace(self, tables={key: own for key, own in self.tables.items() if key != "weather"})
        covariates = {OPTIONAL_COVARIATES: as_names(config["data"]["covariates"])}
        return alone.read(config | {"data": config["data"] | {"weather": None}}, remembered | covariates, **needed)


@dataclass(frozen=True)
class FleetInputs:
    """The command's tables other than the readings. They are read once, so that workers need no passwords."""

    tables: dict[str, OpenedTables]  # by `data.*` key

    @classmethod
    def of(cls, config: Config) -> Self:
        data = config["data"]
        check_can_be_divided({"data": data}, has_tree=False)
        keys = ("metadata", *READERS, *(() if provider_named(data["weather"]) else ("weather",)))
        return cls(
            {
                key: OpenedTables(open_tables(data[key], ReadSettings(), Findings(), may_be_empty=key in READERS))
                for key in keys
                if data[key] is not None
            }
        )

    @cached_property
    def tree(self) -> Tree | None:
        return Tree(parents) if (parents := parents_in(self.tables.get("metadata", []))) else None

    def digest(self) -> str:
        hashes = (pd.util.hash_pandas_object(one.cells).to_numpy() for own in self.tables.values() for one in own)
        return hashlib.sha256(b"".join([str(list(self.tables)).encode(), *map(bytes, hashes)])).hexdigest()

    def divided(self, router: Router, has_tree: bool) -> dict[int, ShardInputs]:
        """By shard, and for `TOP`. The metadata that they get names no parents."""
        shards = {shard: ShardInputs() for shard in (*range(len(router.firsts)), TOP)}
        for key, tables in self.tables.items():
            for inputs in shards.values():
                inputs.tables[key] = tables if key == "weather" else OpenedTables()
            for table in tables if key != "weather" else ():
                for shard, rows in _side_table_by_shard(key, table, router, has_tree).items():
                    shards[shard].tables[key].append(rows)
        parents = self.tree.parents if self.tree else {}
        for (child, parent), shard in zip(parents.items(), router(parents), strict=True):
            shards[shard].parents[sort_key(child)] = parent
        return shards


def rows_by_shard(table: Table, header: str, router: Router) -> dict[int, Table]:
    """The rows of each shard that has any. A row that names no series goes to all."""
    codes, names = pd.factorize(np.array(cells.as_text(table.cells[header]).to_pylist(), dtype=object))
    shards, for_all = router(names)[codes], np.flatnonzero((names == "")[codes])
    rows = defaultdict(lambda: for_all, pd.Series(shards).groupby(shards).indices)
    chosen = (*range(len(router.firsts)), TOP) if len(for_all) else list(rows)
    return {int(one): replace(table, cells=table.cells.iloc[np.union1d(rows[one], for_all)]) for one in chosen}


def _side_table_by_shard(key: str, table: Table, router: Router, has_tree: bool) -> dict[int, Table]:
    if has_tree and key == "adjustments":
        raise NeedsOneProcessError("data.adjustments is set, and the series form a tree")
    if (header := table.optional_column("series")) is None:
        if key == "limits":
            raise NeedsOneProcessError("data.limits has no column named series")
        return dict.fromkeys((*range(len(router.firsts)), TOP), table)
    if key == "events" and has_tree and TOP in router(cells.as_text(table.cells[header]).unique().to_pylist()):
        raise NeedsOneProcessError("data.events names a parent")
    if key == "metadata" and (parent := table.optional_column("parent")):
        table = replace(table, cells=table.cells.drop(columns=parent))
    return rows_by_shard(table, header, router)


def check_can_be_divided(config: Config, has_tree: bool, is_for_a_fit: bool = False) -> None:
    """Refuses the settings that need all the series at once."""
    data, needing_all = (
        config["data"],
        ("peak_days", "use_rival", *(("scenarios", "parts", "sums") if has_tree else ())),
    )
    if named := [key for key in _NOT_BY_SHARD if data[key] is not None]:
        raise NeedsOneProcessError(f"data.{named[0]} is set")
    if asked := [key for key in needing_all if config.get(key)]:
        raise NeedsOneProcessError(f"{asked[0]} is set" + ", and the series form a tree" * has_tree)
    if is_for_a_fit and has_tree and data["covariates"] and data["weather"] is None:
        raise NeedsOneProcessError("the series form a tree, and their covariates are not in data.weather")


def shard_settings(config: Config, router: Router, shard: int) -> Config:
    """The keys in which a shard's config differs from the fleet's. Those that name series keep only its own.

    A shard cannot find sums by itself, so it looks for none. The total and the parents have no parts or scenarios.
    """

    def own(names: Iterable[Any]) -> list[Any]:
        return [name for name, at in zip(names, router(map(str, names)), strict=True) if at == shard]

    threshold = config["threshold"]
    threshold = {name: threshold[name] for name in own(threshold)} if isinstance(threshold, dict) else threshold
    settings = {"threshold": threshold, "sums": own(config["sums"] or ()), SHARD_NUMBER: shard}
    return settings | ({"parts": False, "scenarios": None} if shard == TOP else {"parts": bool(config["parts"])})


def with_fixed_issue(config: Config) -> Config:
    """`issued=now` becomes a timestamp, so that all the shards use the same time."""
    return config | {"issued": config["issued"] and parsed_issue(config["issued"]).isoformat()}


def for_a_worker(config: Config) -> Config:
    config = in_this_process(config)
    return config | {"engine": config["engine"] | {"threads": 1}}
