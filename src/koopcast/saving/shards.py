"""A fleet's saved model: a small `model.json`, which names a manifest for each shard.

A shard is an ordinary model of some of the series, and its files lie in the same folder. A worker can write or open one
shard alone. Replacing `model.json` switches all the shards at once.
"""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from koopcast.config import Config
from koopcast.data.forecast_request import FleetClock
from koopcast.data.load_data import LoadData, LoadLimits
from koopcast.errors import KoopcastError
from koopcast.prediction.fitted_model import FittedModel
from koopcast.saving.model_files import FORMAT, opened_model, packed_model
from koopcast.saving.saved_settings import allowed_config
from koopcast.saving.schema import Rule, parse
from koopcast.saving.tensor_files import checksum_of, file_name, read_checked, write_new
from koopcast.version import __version__


@dataclass(frozen=True)
class Shard:
    first: str  # it has the series whose sort keys lie from this up to the next shard's (fleet/routing.py)
    checksum: str  # of its manifest
    files: list[str]
    series: int
    read_until: int  # seconds since 1970: the end of its readings
    parents: list[str]  # those that its series hang from


@dataclass(frozen=True)
class Fleet:
    config: Config
    shards: Annotated[list[Shard], Rule("a list that is not empty", bool)]
    last: str  # the highest sort key in the fit (fleet/routing.py)
    top: Shard | None  # the model of a tree's parents; None if there is no tree
    parents: list[str]  # all those of the tree
    timezones: list[str | None]  # of all its series
    total_name: str
    total_limits: LoadLimits | None  # of the total of a fleet that has no tree

    @property
    def clock(self) -> FleetClock:
        return FleetClock(max(shard.read_until for shard in self.shards), self.timezones)

    @property
    def files(self) -> set[str]:
        return {name for shard in (*self.shards, self.top) if shard for name in shard.files}

    def as_manifest(self) -> dict[str, Any]:
        return {"format": FORMAT, "koopcast": __version__, "fleet": asdict(self)}


class OpenedShard(NamedTuple):
    fitted: FittedModel
    held: LoadData
    parents: dict[str, str]  # by series; empty if there is no tree


def fleet_in(manifest: dict[str, Any]) -> Fleet:
    fleet: Fleet = parse(manifest["fleet"], Fleet, "manifest.fleet")
    if (firsts := [shard.first for shard in fleet.shards]) != sorted(set(firsts)):
        raise KoopcastError("manifest.fleet.shards are out of order")
    return replace(fleet, config=allowed_config(fleet.config))


def write_shard(folder: Path, first: str, shard: OpenedShard) -> Shard:
    """Writes those of the shard's files that the folder lacks. The folder's model stays as it was."""
    fitted, load, parents = shard
    manifest, files = packed_model(fitted, load)
    content = json.dumps(manifest | {"parents": parents}, separators=(",", ":")).encode()
    files[_manifest_name(checksum := checksum_of(content))] = content
    write_new(folder, files)
    read_until = int(load.instant(load.known_steps).timestamp())
    return Shard(first, checksum, list(files), len(load.series), read_until, sorted(set(parents.values())))


def open_shard(folder: Path, shard: Shard) -> OpenedShard:
    """Call it within `naming_damage`."""
    manifest = json.loads(read_checked(folder / _manifest_name(shard.checksum), shard.checksum, "shard's manifest"))
    parents = parse(manifest.pop("parents"), dict[str, str], "a shard's parents")
    return OpenedShard(*opened_model(folder, manifest), parents)


def _manifest_name(checksum: str) -> str:
    return file_name(checksum, "shard", "json")
