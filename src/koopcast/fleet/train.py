"""Fits a fleet. Each worker reads, fits and saves one shard at a time."""

import json
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from koopcast.aggregation.totals import check_declared
from koopcast.config import Config
from koopcast.config.questions import check_scenario_covariates
from koopcast.data.cleaning import cleaner
from koopcast.data.named_series import check_named_series
from koopcast.errors import KoopcastError, warn
from koopcast.fitting.history import prepare_history
from koopcast.fleet.division import Division
from koopcast.fleet.inputs import (
    ShardInputs,
    for_a_worker,
    with_fixed_issue,
)
from koopcast.fleet.outcomes import Outcomes, failing_alone, reporting
from koopcast.fleet.routing import TOP
from koopcast.fleet.sums import GroupSums, shard_sums
from koopcast.fleet.tables import TableParts
from koopcast.fleet.top import fitted_top, top_load
from koopcast.fleet.total import limits_of_total
from koopcast.reading.side_tables import with_side_tables
from koopcast.runtime.engines import import_before_forking
from koopcast.runtime.workspace import Serialised, Workspace
from koopcast.saving import storage
from koopcast.saving.saved_settings import as_saved
from koopcast.saving.shards import Fleet, OpenedShard, Shard, write_shard
from koopcast.weather.forecast_need import forecast_need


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
    settings: Config  # from `Division.settings`
    workspace: Workspace


def train(config: Config, division: Division, folder: Path, workspace: Workspace, parts: TableParts) -> Trained:
    """Saves the model in `folder`. Call it within `on_all_workers`."""
    workspace = workspace.for_run(config, json.dumps([division.digest, config["data"], config["issued"]]))
    config, parts = with_fixed_issue(config), replace(parts, scratch=workspace.progress_dir or parts.scratch)
    pieces = (
        _Piece(at, first, division.shards[at], division.settings(config, at), workspace.within(f"{at}", not at))
        for at, first in enumerate(division.router.firsts)
    )
    outcomes, sums, results = Outcomes(failures=list(division.unreadable)), GroupSums(), []
    storage.check_can_hold_model(folder)
    import_before_forking("koopcast.fitting.panel")
    with storage.saving_to(folder):
        shared = for_a_worker(config), folder.absolute(), parts
        for at, (facts, tensors) in enumerate(workspace.each("Shards", _fit, pieces, len(division.numbers), *shared)):
            if outcomes.add(facts, f"{division.name(at)} is not fitted, and its series count as new."):
                results.append(facts)
                sums.add(facts["sums"], tensors["sums"].numpy())
        outcomes.require_a_success()
        top = _top(config, division, sums, results[0]["weather"], workspace.within("top", False))
        fleet = _fleet(config, division, results, top and write_shard(folder, "", top))
        if not all((folder / name).exists() for name in fleet.files):
            workspace.clear()
            raise KoopcastError(f"Some of the shards that were fitted are not in {folder}. Repeat the command.")
        storage.switch_to(folder, fleet.as_manifest(), fleet.files)
    ours, naive, scored, left_out, cleaned = np.sum([facts["counts"] for facts in results], axis=0)
    wapes = (ours / scored, naive / scored) if scored else (np.nan, np.nan)
    return Trained(fleet, outcomes, wapes, int(left_out), int(cleaned), parts)


def _top(
    config: Config, division: Division, sums: GroupSums, weather: list[str], workspace: Workspace
) -> OpenedShard | None:
    if division.tree is None:
        return None
    config = config | division.settings(config, TOP)
    load = top_load(config, division.tree, sums, division.shards[TOP], weather, partial(forecast_need, config))
    return fitted_top(config, load, workspace)


def _fleet(config: Config, division: Division, results: list[dict[str, Any]], top: Shard | None) -> Fleet:
    return Fleet(
        as_saved(config),
        [Shard(**facts["shard"]) for facts in results],
        division.router.last,
        top,
        list(division.tree.children) if division.tree else [],
        sorted({zone for facts in results for zone in facts["timezones"]}),
        division.total_name,
        None if division.tree else limits_of_total(division.shards[TOP], division.total_name),
    )


def _fit(piece: _Piece, config: Config, folder: Path, parts: TableParts) -> Serialised:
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
            fitted = fit_panel(config, history, piece.workspace)
        load = load.until(fitted.fit_end(load))
        parents = piece.inputs.parents_of(load.series)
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
