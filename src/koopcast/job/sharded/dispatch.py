"""Reads what is new from each of a fleet's sources, and divides it among the shards."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from koopcast.config import Config
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError
from koopcast.fleet.division import Division, planned
from koopcast.fleet.inputs import FleetInputs, ShardInputs, check_can_be_divided, for_a_worker
from koopcast.fleet.later_readings import deliver
from koopcast.fleet.outcomes import NeedsOneProcessError, Outcomes, failing_alone, reporting
from koopcast.fleet.outline import fleet_outline, shard_outline
from koopcast.fleet.routing import Router
from koopcast.fleet.sources import LongSource
from koopcast.job.causes import Cause, surviving
from koopcast.job.intake.feeds import Feed
from koopcast.job.intake.held_data import HeldSpan
from koopcast.job.intake.intake import Intake
from koopcast.job.intake.sources import Delivery, Sources
from koopcast.job.intake.whole_tables import WholeTables
from koopcast.job.settings import JobSettings
from koopcast.job.store.description import FleetDescription
from koopcast.job.store.store import Store
from koopcast.reading.formats.sources import OpenedTables
from koopcast.reading.side_tables import READERS
from koopcast.runtime.engines import map_on_engine
from koopcast.runtime.workspace import Serialised
from koopcast.weather.providers import provider_named


class Part(NamedTuple):
    """All that a worker needs to open one shard of a job, or its top."""

    number: int
    out: Path
    config: Config
    inputs: ShardInputs
    weather_since: pd.Timestamp | None  # as `Feed.since`
    reading: dict[str, Any]  # these take the place of some `data.*` keys

    def intake(self, span: HeldSpan = "recent") -> Intake:
        tables = {key: own for key, own in self.inputs.tables.items() if own or key != "metadata"}
        delivery = Delivery(tables | {"path": self.inputs.readings()}, self.reading, self.weather_since)
        return Intake(self.config, Store(self.out, self.number), span, delivery)

    def with_nothing_new(self) -> "Part":
        feeds = {key: OpenedTables() for key in ("path", "weather") if key in self.inputs.tables}
        return self._replace(inputs=replace(self.inputs, blocks=[], tables=self.inputs.tables | feeds))


class Dispatch:
    """Nothing is written to the store until `keep`. Use it within `on_all_workers`."""

    def __init__(self, config: Config, store: Store, scratch: Path, source: LongSource | None = None) -> None:
        """`source` has all the readings, on a job's first run."""
        self.causes: list[Cause] = []
        self.notes: list[str] = []
        self._config, self._store, data = config, store, config["data"]
        given = {key: value for key, value in data.items() if value is not None}
        self.description = store.fleet or _first_description(config, source)
        # A fleet's metadata changes daily, so a change to it must not make the job read everything again.
        self.sources = Sources(store, given, {}, JobSettings.of(config).corrections, self.causes, self.notes)
        self._whole_tables, self._feeds = WholeTables(store, given, self.causes), dict[str, Feed]()
        inputs, fleet = self._inputs(), self.description
        check_can_be_divided(config, inputs.tree is not None, is_for_a_fit=True)
        router = Router.of(fleet.firsts, fleet.last, [*(inputs.tree.children if inputs.tree else ()), fleet.total_name])
        shards = inputs.divided(router, inputs.tree is not None)
        self.division = Division(router, inputs.tree, fleet.total_name, fleet.series, shards, [])
        with surviving(self.causes, "data.path gave no readings.") if store.fleet else nullcontext():
            feed = self.sources.feed("path")
            unreadable = deliver(data, feed.new_rows(), router, shards, scratch, source)
            self.causes += [Cause(f"A file of data.path is left out. {text}") for text in unreadable[:3]]
            self._feeds["path"] = feed

    def part(self, number: int) -> Part:
        config = for_a_worker(self._config) | self.division.settings(self._config, number)
        config |= {"logger": {}} if number > 0 else {}  # the first shard's fits stand for all
        since = self._feeds["weather"].since if "weather" in self._feeds else None
        inputs = self.division.shards[number]
        return Part(number, self._store.out.absolute(), config, inputs, since, {"series": inputs.id_column or None})

    def shards(self) -> list[Part]:
        return list(map(self.part, self.division.numbers))

    def outline(self) -> LoadData:
        """The `fleet_outline` of the newest readings, whether they are in the store or are new."""
        outcomes, found = Outcomes(), map_on_engine("Finding the newest readings", _shard_outline, self.shards())
        readable = [one for one in found if outcomes.add(one.facts, "")]  # a failure is reported in the next pass
        outcomes.require_a_success()
        return fleet_outline(readable)

    def keep(self) -> None:
        self._store.describe(None, self.description)
        self._whole_tables.keep()

    def mark(self, taken: Sequence[dict[str, Any]]) -> None:
        """Moves the bookmarks on, once every shard has taken in its data. `taken` has each shard's `how_far`."""
        ends = [shard["read_until"] for shard in taken]
        read_until = min(end for end in ends if end >= max(ends) - SILENT_DAYS * 86400)
        for key, feed in self._feeds.items():
            self.sources.bookmarks[key] = feed.bookmark(
                read_until, not any(key in shard["unfinished"] for shard in taken)
            )

    def _inputs(self) -> FleetInputs:
        """A side table is only opened here. Each shard checks its own rows, and keeps its own last good copy."""
        checks: dict[str, Callable[[OpenedTables], Any]] = dict.fromkeys(READERS, len)
        checks["metadata"] = lambda tables: FleetInputs({"metadata": tables}).tree
        read = {key: self._whole_tables.read(key, check) for key, check in checks.items()}
        tables, weather = {key: own for key, own in read.items() if own is not None}, self._config["data"]["weather"]
        if weather is not None and not provider_named(weather):
            tables["weather"] = OpenedTables()
            with surviving(self.causes, "data.weather is not used, so the job uses the values from earlier runs."):
                feed = self.sources.feed("weather")
                tables["weather"], self._feeds["weather"] = feed.tables(), feed
        return FleetInputs(tables)


def cannot_be_divided(reason: NeedsOneProcessError) -> KoopcastError:
    return KoopcastError(f"This job works a shard at a time, which it cannot do because {reason}. Change that.")


def how_far(intake: Intake) -> dict[str, Any]:
    return {"read_until": intake.read_until, "unfinished": sorted(intake.unfinished)}


def _first_description(config: Config, source: LongSource | None) -> FleetDescription:
    assert source is not None
    plan = planned(config, source)
    return FleetDescription(plan.router.firsts, plan.router.last, plan.total_name, plan.series)


def _shard_outline(part: Part) -> Serialised:
    tensors = dict[str, torch.Tensor]()
    with reporting() as facts, failing_alone():
        own, tensors = shard_outline(part.intake("last day").newest_readings())
        facts |= own
    return Serialised(facts, tensors)
