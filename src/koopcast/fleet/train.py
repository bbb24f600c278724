"""Fits a fleet. Each worker reads, fits and saves one shard at a time."""

import json
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from koopcast.aggregation.totals import check_declared
from koopcast.config import Config
from koopcast.config.questions import check_scenario_covariates
from koopcast.data.cleaning import cleaner
from koopcast.data.named_series import check_named_series, name_of_total
from koopcast.data.tree import Tree
from koopcast.errors import KoopcastError, listing, warn
from koopcast.fitting.history import prepare_history
from koopcast.fleet.inputs import (
    FleetInputs,
    ShardInputs,
    check_can_be_divided,
    for_a_worker,
    named_settings,
    with_fixed_issue,
)
from koopcast.fleet.outcomes import NeedsOneProcessError, Outcomes, failing_alone, reporting
from koopcast.fleet.routing import TOP, Router, sort_key
from koopcast.fleet.sources import LongSource
from koopcast.fleet.spill import keys_in, spilled
from koopcast.fleet.sums import GroupSums, shard_sums
from koopcast.fleet.tables import TableParts
from koopcast.fleet.top import fitted_top
from koopcast.fleet.total import limits_of_total
from koopcast.prediction.forecast_task import FLEET_SERIES
from koopcast.reading.columns.metadata import parents_in
from koopcast.reading.side_tables import with_side_tables
from koopcast.runtime.workspace import Serialised, Workspace
from koopcast.saving import storage
from koopcast.saving.saved_settings import as_saved
from koopcast.saving.shards import Fleet, OpenedShard, Shard, write_shard
from koopcast.weather.forecast_need import forecast_need

# Unless `shard` is set, a fleet of more series than this is divided. No table with fewer rows can be such a fleet.
MOST_SERIES_UNDIVIDED = 4000
LEAST_ROWS_TO_DIVIDE = MOST_SERIES_UNDIVIDED * 14 * 24
_SHARD_SERIES = (200, 2000)  # the fewest and the most
_SHARD_ROWS = 3_000_000  # a worker needs about 1.5 GB for so many


@dataclass(frozen=True)
class Trained:
    fleet: Fleet
    outcomes: Outcomes
    wapes: tuple[float, float]  # on the held-out days: the model's, and that of last week repeated
    left_out: int
    cleaned: int  # how many readings cleaning changed
    parts: TableParts  # it holds cleaning.csv


class _Piece(NamedTuple):
    number: int
    first: str
    inputs: ShardInputs
    settings: Config  # from `named_settings`
    parents: dict[str, str]  # by sort key
    workspace: Workspace


def train(config: Config, source: LongSource, folder: Path, workspace: Workspace, parts: TableParts) -> Trained:
    """Saves the model in `folder`. Call it within `on_all_workers`."""
    keys = keys_in(source)
    if len(keys) <= (config["shard"] or MOST_SERIES_UNDIVIDED):
        raise NeedsOneProcessError
    inputs = FleetInputs(config)
    tree = _tree_of(inputs, keys)
    check_can_be_divided(config, tree is not None)
    if tree and config["data"]["covariates"] and config["data"]["weather"] is None:
        raise NeedsOneProcessError("the series form a tree, and their covariates are not in data.weather")
    total_name = name_of_total(keys)
    size = config["shard"] or int(np.clip(_SHARD_ROWS * len(keys) // source.rows, *_SHARD_SERIES))
    router = Router.dividing(keys, size, [*(tree.children if tree else ()), total_name])
    is_fleet = len(keys) >= FLEET_SERIES
    del keys
    divided, rows = inputs.divided(router, tree is not None), spilled(source, router, parts.scratch)
    for shard, own in divided.items():
        own.blocks, own.id_column = rows.blocks.get(shard, []), source.id_column

    workspace = workspace.for_run(config, json.dumps([rows.digest, inputs.digest(), config["data"], config["issued"]]))
    config = with_fixed_issue(config)
    parents: list[dict[str, str]] = [{} for _ in router.firsts]
    for (child, parent), shard in zip(tree.parents.items(), router(tree.parents), strict=True) if tree else ():
        if shard != TOP:
            parents[shard][sort_key(child)] = parent
    pieces = (
        _Piece(
            at, first, divided[at], named_settings(config, router, at), parents[at], workspace.within(f"{at}", not at)
        )
        for at, first in enumerate(router.firsts)
    )
    outcomes, sums, results = Outcomes(failures=list(rows.unreadable)), GroupSums(), []
    parts = replace(parts, scratch=workspace.progress_dir or parts.scratch)
    storage.check_can_hold_model(folder)
    from koopcast.fitting import panel  # noqa: F401  # imported before the workers fork, so that they need not

    with storage.saving_to(folder):
        shared = for_a_worker(config), is_fleet, folder.absolute(), parts
        finished = workspace.each("Shards", _fit, pieces, len(router.firsts), *shared)
        for first, (facts, tensors) in zip(router.firsts, finished, strict=True):
            if outcomes.add(facts, f"The shard that starts at {first!r} is not fitted, and its series count as new."):
                results.append(facts)
                sums.add(facts["sums"], tensors["sums"].numpy())
        outcomes.require_a_success()
        top = None
        if tree:
            of_the_top = config | named_settings(config, router, TOP)
            opened = fitted_top(
                of_the_top, tree, sums, divided[TOP], tuple(results[0]["weather"]), workspace.within("top", False)
            )
            top = write_shard(folder, "", opened)
        fleet = Fleet(
            as_saved(config),
            [Shard(**facts["shard"]) for facts in results],
            top,
            list(tree.children) if tree else [],
            sorted({zone for facts in results for zone in facts["timezones"]}),
            total_name,
            None if tree else limits_of_total(divided[TOP], total_name),
        )
        if not all((folder / name).exists() for name in fleet.files):
            workspace.clear()
            raise KoopcastError(f"Some of the shards that were fitted are not in {folder}. Repeat the command.")
        storage.switch_to(folder, fleet.as_manifest(), fleet.files)
    ours, naive, scored, left_out, cleaned = np.sum([facts["counts"] for facts in results], axis=0)
    wapes = (ours / scored, naive / scored) if scored else (np.nan, np.nan)
    return Trained(fleet, outcomes, wapes, int(left_out), int(cleaned), parts)


def _tree_of(inputs: FleetInputs, keys: set[str]) -> Tree | None:
    if not (parents := parents_in(inputs.tables.get("metadata", []))):
        return None
    tree = Tree(parents)
    if unknown := [name for name in parents if name not in tree.children and sort_key(name) not in keys]:
        raise KoopcastError(
            f"data.metadata gives a parent to {listing(unknown, 5)}, which the data lacks. Its parent would not add up "
            "without it, so mend or remove its row."
        )
    return tree


def _fit(piece: _Piece, config: Config, is_fleet: bool, folder: Path, parts: TableParts) -> Serialised:
    from koopcast.fitting.panel import fit_panel

    config, tensors = config | piece.settings, dict[str, Tensor]()
    with reporting() as facts:
        with failing_alone():
            load = piece.inputs.read(config, {}, weather_need=partial(forecast_need, config))
        load = with_side_tables(load, piece.inputs.data(config, with_side_tables=True), load.read_settings)
        check_named_series(load)
        check_declared(config["sums"], load.series)
        check_scenario_covariates(config["scenarios"], load.covariate_names)
        with failing_alone():
            history = prepare_history(config, load)
            history = replace(history, task=replace(history.task, is_fleet=is_fleet))
            fitted = fit_panel(config, history, piece.workspace)
        load = load.until(fitted.fit_end(load))
        parents = {name: piece.parents[key] for name in load.series if (key := sort_key(name)) in piece.parents}
        shard = write_shard(folder, piece.first, OpenedShard(fitted, load, parents))
        parts.write("cleaning.csv", piece.number, cleaner.as_text(history.changes, load))
        warn(*fitted.warnings)
        wapes = np.array(fitted.held_out_forecasts(cleaner.as_measured(history.load, history.changes)).series_wapes())
        wapes = wapes[:, np.isfinite(wapes).all(axis=0)]
        facts["sums"], tensors = shard_sums(history.measured, parents, fitted.task.stations)
        facts |= {"shard": asdict(shard), "notes": load.notes, "weather": fitted.task.weather}
        facts["timezones"] = list({place.timezone for place in load.places})
        facts["counts"] = [*wapes.sum(axis=1).tolist(), wapes.shape[1], len(fitted.left_out), len(history.changes)]
    return Serialised(facts, tensors)
