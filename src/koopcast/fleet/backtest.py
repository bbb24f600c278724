"""Backtests a fleet. Each shard is backtested as any panel is, from the origins that the whole fleet's readings allow.

With no tree, a shard scores its forecasts at once. Under a tree it keeps them until the parents' are made, since the
meters' must add up to those (bundles.py).
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from koopcast.aggregation.tree.nodes import with_nodes
from koopcast.aggregation.tree.shares import shifted
from koopcast.config import Config
from koopcast.data.cleaning import cleaner
from koopcast.data.forecast_request import ForecastRequest, ForecastWindow
from koopcast.data.load_data import LoadData
from koopcast.data.named_series import check_named_series
from koopcast.errors import warn
from koopcast.evaluation.backtest import Routine, evaluation_of, forecasts_from
from koopcast.evaluation.origin_forecasts import as_result
from koopcast.evaluation.origins import backtest_need, planned_forecasts
from koopcast.evaluation.result import Evaluation, load_to_score
from koopcast.fleet.bundles import BundleShares, Membership
from koopcast.fleet.division import Division
from koopcast.fleet.inputs import ShardInputs, for_a_worker
from koopcast.fleet.outcomes import Outcomes, failing_alone, reporting
from koopcast.fleet.outline import fleet_outline, on_the_steps_of, shard_outline
from koopcast.fleet.routing import TOP
from koopcast.fleet.scores import TOP_NOT_SCORED, FleetScores, shard_scores
from koopcast.fleet.sums import GroupSums, shard_sums
from koopcast.fleet.tables import TableParts
from koopcast.fleet.top import bundles_of, top_load
from koopcast.fleet.total import TotalSums, limits_of_total, sizes_of, total_forecast
from koopcast.reading.side_tables import with_side_tables
from koopcast.runtime.engines import import_before_forking, map_on_engine
from koopcast.runtime.files import replacing
from koopcast.runtime.workspace import Serialised, Workspace
from koopcast.weather.need import WeatherNeed

_CLEANED_DAYS = 56  # before each origin, for the sums that the parents are forecast from


@dataclass(frozen=True)
class _Plan:
    """What all the shards share."""

    config: Config
    outline: LoadData
    windows: list[ForecastWindow]  # of the outline
    need: WeatherNeed
    routine: Routine | None
    total_name: str
    depths: dict[str, int] | None  # of a tree's parents; None if there is no tree
    parts: TableParts

    def weather_need(self, _: LoadData) -> WeatherNeed:
        return self.need

    def windows_of(self, load: LoadData) -> list[ForecastWindow]:
        request = ForecastRequest.of(self.config, load.step)
        return [request.at(load, one.origin, one.issue)._replace(least_horizon=one.horizon) for one in self.windows]


class _Piece(NamedTuple):
    number: int
    inputs: ShardInputs
    settings: Config
    workspace: Workspace


def backtest(
    config: Config, division: Division, workspace: Workspace, parts: TableParts, routine: Routine | None
) -> FleetScores:
    """Call it within `on_all_workers`. `routine` is as for `evaluate`."""
    workspace = workspace.for_run(config, json.dumps([division.digest, config["data"], config["format"]]))
    parts, config = replace(parts, scratch=workspace.progress_dir or parts.scratch), config | {"issued": None}
    scores = FleetScores(parts, Outcomes(failures=list(division.unreadable)))
    # A shard is the unit of work that a killed run keeps.
    pieces = [
        _Piece(at, division.shards[at], division.settings(config, at), Workspace(None if at else workspace.log_dir))
        for at in division.numbers
    ]
    outline = _outline(for_a_worker(config), pieces)
    timing = outline, planned_forecasts(config, outline), backtest_need(config, outline)
    plan = _Plan(for_a_worker(config), *timing, routine, division.total_name, division.parent_depths, parts)
    import_before_forking("koopcast.fitting.panel")
    finished = _succeeding(division, pieces, workspace.each("Shards", _forecast, pieces, len(pieces), plan), scores)
    of_the_top = config | division.settings(config, TOP)
    (_finish_under_a_tree if division.tree else _finish_with_a_total)(of_the_top, plan, division, finished, scores)
    return scores


def _outline(config: Config, pieces: list[_Piece]) -> LoadData:
    outcomes, outlines = Outcomes(), map_on_engine("Finding the origins", _shard_outline, pieces, config)
    readable = [one for one in outlines if outcomes.add(one.facts, "")]  # a failure is reported in the next pass
    outcomes.require_a_success()
    return fleet_outline(readable)


def _succeeding(
    division: Division, pieces: list[_Piece], results: Iterator[Serialised], scores: FleetScores
) -> Iterator[tuple[_Piece, Serialised]]:
    for piece, result in zip(pieces, results, strict=True):
        if scores.outcomes.add(result.facts, f"{division.name(piece.number)} is not scored."):
            yield piece, result
    scores.outcomes.require_a_success()


def _finish_with_a_total(
    config: Config, plan: _Plan, division: Division, finished: Iterator[tuple[_Piece, Serialised]], scores: FleetScores
) -> None:
    total = TotalSums()
    for _, (facts, tensors) in finished:
        scores.add(facts)
        if "paths" in tensors:
            total.add(facts, tensors)
    if total.paths is None or not total.is_sound(plan.config, division.series, scores.outcomes):
        return
    load = total.load(plan.total_name, limits_of_total(division.shards[TOP], plan.total_name), for_scoring=True)
    forecasts = (
        total_forecast(config, load.rows(0, window.origin), total.paths[:, at, : window.horizon], window.issue)
        for at, window in enumerate(plan.windows)
    )
    results = as_result(forecasts, load, [], [])
    scores.add_total(evaluation_of(config, load, plan.windows, results))


def _finish_under_a_tree(
    config: Config, plan: _Plan, division: Division, finished: Iterator[tuple[_Piece, Serialised]], scores: FleetScores
) -> None:
    known, actual, shares, pieces, weather = GroupSums(), GroupSums(), BundleShares(), list[_Piece](), []
    for piece, (facts, tensors) in finished:
        known.add(facts["sums"], tensors["known"].numpy())
        actual.add(facts["sums"], tensors["sums"].numpy())
        shares.add(piece.number, facts["bundles"], tensors["shares"].numpy())
        pieces.append(piece)
        weather = facts["weather"]
    top = None
    if division.tree and len(pieces) == len(division.numbers):
        load = top_load(config, division.tree, known, division.shards[TOP], weather, plan.weather_need)
        load = with_nodes(load, plan.windows[0].origin)
        results = forecasts_from(config, load, plan.windows_of(load), Workspace(), plan.routine)
        shifts = shares.shifts(load.series, results.tensors["shares"][..., 0].numpy(), ())
        bundles, values = bundles_of(actual, for_scoring=True), load.values.copy()
        values[load.positions(bundles.series)] = bundles.values
        top = evaluation_of(config, replace(load, values=values), plan.windows, results)
    else:
        shifts = shares.shifts((), np.zeros((0, 0)), ())
        scores.outcomes.warnings.append(TOP_NOT_SCORED)
    for facts in map_on_engine("Scoring", _add_up_and_score, [(one, shifts[one.number]) for one in pieces], plan):
        scores.add(facts)
    if top:
        scores.outcomes.warnings += top.warnings
        scores.add_parents(top)


def _shard_outline(piece: _Piece, config: Config) -> Serialised:
    tensors = dict[str, torch.Tensor]()
    with reporting() as facts, failing_alone():
        own, tensors = shard_outline(piece.inputs.read_load_alone(config, {}))
        facts |= own
    return Serialised(facts, tensors)


def _forecast(piece: _Piece, plan: _Plan) -> Serialised:
    config, tensors = plan.config | piece.settings, dict[str, torch.Tensor]()
    with reporting() as facts:
        load, facts["notes"] = _read(piece, plan)
        with failing_alone():
            results = forecasts_from(config, load, plan.windows_of(load), piece.workspace, plan.routine)
        if plan.depths is None:
            result = evaluation_of(config, load, plan.windows, results)
            own, tensors = _for_the_total(result, results, plan)
            facts |= own | _scored(result, piece, plan)
        else:
            own, tensors = _for_the_tree(config, load, results, piece.inputs.parents_of(load.series), plan)
            with replacing(plan.parts.draft("forecasts", piece.number)) as stream:
                stream.write(results.to_bytes())
            facts |= own
        warn(*results.facts["warnings"])
    return Serialised(facts, tensors)


def _add_up_and_score(piece_and_shifts: tuple[_Piece, np.ndarray], plan: _Plan) -> dict[str, Any]:
    piece, shifts = piece_and_shifts
    with reporting():  # the first pass has given the warnings
        load, results = (
            _read(piece, plan)[0],
            Serialised.from_bytes(plan.parts.draft("forecasts", piece.number).read_bytes()),
        )
    bundles = Membership(load.series, piece.inputs.parents_of(load.series)).rows
    points = shifted(results.tensors["shares"].numpy(), shifts[bundles])
    results.tensors["points"] = torch.where(
        results.tensors["quantiles"][..., 0].isnan(), torch.nan, torch.from_numpy(points)
    )
    return _scored(evaluation_of(plan.config | piece.settings, load, plan.windows, results), piece, plan)


def _read(piece: _Piece, plan: _Plan) -> tuple[LoadData, tuple[str, ...]]:
    """The shard's load on the fleet's steps, and the reader's notes."""
    with failing_alone():
        load = piece.inputs.read(plan.config, {}, weather_need=plan.weather_need)
    load = with_side_tables(load, piece.inputs.data(plan.config, with_side_tables=True), load.read_settings)
    check_named_series(load)
    return on_the_steps_of(plan.outline, load), load.notes


def _scored(result: Evaluation, piece: _Piece, plan: _Plan) -> dict[str, Any]:
    plan.parts.write("status.csv", piece.number, result.status)
    plan.parts.write("cleaning.csv", piece.number, cleaner.as_text(result.changes, result.load))
    return shard_scores(result, piece.number, piece.inputs, plan.depths, plan.parts)


def _for_the_total(result: Evaluation, results: Serialised, plan: _Plan) -> Serialised:
    is_included = (results.tensors["in_total"] > 0).flatten(1).any(1).numpy()
    if not is_included.any():
        return Serialised({}, {})
    load = result.load.take(np.flatnonzero(is_included)).rows(0, plan.outline.steps.size)
    sums, tensors = shard_sums(load, dict.fromkeys(load.series, plan.total_name), strictly=True)
    facts = {"sums": sums, "sizes": sizes_of(load.series, load.values)}
    return Serialised(facts, tensors | {"paths": results.tensors["total_paths"]})


def _for_the_tree(
    config: Config, load: LoadData, results: Serialised, parents: dict[str, str], plan: _Plan
) -> Serialised:
    """The sums of the shard's bundles: as they were known, as they are scored, and of their shares."""
    members, known = Membership(load.series, parents), []
    # Cleaning looks at later readings too. So each step is taken as it was known at the first origin after it.
    for previous, origin in pairwise([0, *sorted({window.origin for window in plan.windows})]):
        first = max(min(previous, origin - _CLEANED_DAYS * load.day), 0)
        _, sums = shard_sums(cleaner.Cleaner(**config["cleaning"])(load.rows(first, origin))[0], parents)
        known.append(sums["sums"][..., previous - first :])
    scored = load_to_score(config, load)[0].rows(0, plan.outline.steps.size)
    facts, tensors = shard_sums(scored, parents, strictly=True)
    facts = {"sums": facts, "bundles": members.parents, "weather": load.weather.variables if load.weather else ()}
    known.append(torch.full((len(members.parents), 3, scored.steps.size - origin), torch.nan, dtype=torch.float64))
    shares = torch.from_numpy(members.summed(results.tensors["shares"].numpy()))
    return Serialised(facts, tensors | {"known": torch.cat(known, -1), "shares": shares})
