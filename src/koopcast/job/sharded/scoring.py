"""Scores the record of a fleet's job, a shard at a time."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.errors import KoopcastError, warn
from koopcast.evaluation.live import with_stamps
from koopcast.evaluation.result import load_to_score
from koopcast.fleet.bundles import bundle_name
from koopcast.fleet.outcomes import condensed, failing_alone, reporting
from koopcast.fleet.routing import TOP
from koopcast.fleet.scores import TOP_NOT_SCORED, FleetScores, shard_scores
from koopcast.fleet.sums import GroupSums, shard_sums
from koopcast.fleet.tables import TableParts, scratch_in
from koopcast.fleet.top import bundles_of
from koopcast.fleet.total import limits_of_total
from koopcast.job.causes import texts_of
from koopcast.job.intake.readings import laid_over
from koopcast.job.live_record import (
    NothingToScoreError,
    actuals_until,
    evaluation_of_record,
    left_out,
    locked_for_scores,
    recorded_runs,
)
from koopcast.job.settings import JobSettings
from koopcast.job.sharded.dispatch import Dispatch, Part
from koopcast.job.store.store import Store
from koopcast.reading.side_tables import with_side_tables
from koopcast.report.live import live_subtitle
from koopcast.runtime.engines import map_on_engine, on_all_workers
from koopcast.runtime.tables import in_format
from koopcast.runtime.workspace import Serialised

_USUAL_SPAN = pd.Timedelta(weeks=4)  # a shard's forecasts of many more weeks would not fit in a worker's memory
_BEFORE_THE_RUNS = pd.Timedelta(weeks=8)  # of readings, for cleaning and for the baselines


@dataclass(frozen=True)
class _Plan:
    runs: pd.DataFrame
    until: pd.Timestamp  # the end of the actuals
    total_name: str
    depths: dict[str, int] | None  # of a tree's parents; None if there is no tree
    parts: TableParts

    @property
    def first(self) -> pd.Timestamp:
        return self.runs["origin"].min() - _BEFORE_THE_RUNS


def score_by_shard(config: Config, store: Store) -> FleetScores:
    """Writes `out/score`. It changes nothing in the store."""
    span, folder = JobSettings.of(config).scored_span, store.out / "score"
    runs = recorded_runs(store, span or _USUAL_SPAN)
    with locked_for_scores(folder), scratch_in(folder, config["format"]) as parts:
        with on_all_workers(config["engine"]):
            dispatch = Dispatch(config, store, parts.scratch)
            outline, division = dispatch.outline(), dispatch.division
            until = min(actuals_until(config, outline), outline.instant(outline.steps.size))
            plan = _Plan(
                with_stamps(runs, outline.places[0]), until, division.total_name, division.parent_depths, parts
            )
            scores, sums, unscored = FleetScores(parts, runs=plan.runs), GroupSums(), []
            for at, (facts, tensors) in enumerate(map_on_engine("Shards", _score, dispatch.shards(), plan)):
                if scores.outcomes.add(facts, f"{division.name(at)} is not scored."):
                    sums.add(facts["sums"], tensors["sums"].numpy())
                    if "tallies" in facts:
                        scores.add(facts)
                    else:
                        unscored.append(facts["unscored"])
        scores.outcomes.require_a_success()
        if len(unscored) + len(scores.outcomes.failures) == len(division.numbers):
            raise KoopcastError(unscored[-1])
        if scores.outcomes.failures:
            scores.outcomes.warnings.append(TOP_NOT_SCORED)
        else:
            with suppress(NothingToScoreError):
                _add_top(scores, dispatch.part(TOP), sums, plan)
        scores.outcomes.warnings += texts_of(dispatch.causes)
        if span is None and len(store.record.issues()) > len(runs):
            scores.outcomes.notes.append(
                f"Only the last {describe(_USUAL_SPAN)} are scored. score.last sets that span."
            )
        title, subtitle = f"Live record: {scores.metrics['series_scored']:,} series", live_subtitle(scores)
        scores.write(lambda name: folder / in_format(name, config["format"]), title, subtitle)
    warn(*condensed([*scores.outcomes.failures, *scores.outcomes.warnings]))
    return scores


def _score(part: Part, plan: _Plan) -> Serialised:
    tensors = dict[str, torch.Tensor]()
    with reporting() as facts, failing_alone():
        intake = part.intake()
        intake.take_readings(lambda _: plan.until)
        load, facts["notes"] = intake.load_since(plan.first), intake.notes
        try:
            result = evaluation_of_record(part.config, intake.store, load, plan.runs)
            load = result.load
            facts |= shard_scores(result, part.number, part.inputs, plan.depths, plan.parts)
        except NothingToScoreError as error:  # all its meters may have left
            load, facts["unscored"] = load_to_score(part.config, load)[0], str(error)
        facts["warnings"] += [*texts_of(intake.causes), *left_out(intake.store)]
        parents = part.inputs.parents_of(load.series)
        in_total = {name: plan.total_name for name in load.series if name not in part.config["sums"]}
        span = load.rows(*(load.steps.row(time.timestamp()) for time in (plan.first, plan.until)))
        facts["sums"], tensors = shard_sums(span, parents if plan.depths else in_total, strictly=True)
    return Serialised(facts, tensors)


def _add_top(scores: FleetScores, part: Part, sums: GroupSums, plan: _Plan) -> None:
    store = Store(part.out, TOP)
    if plan.depths is None:
        load = sums.load({plan.total_name: plan.total_name}, for_scoring=True)
        limits = limits_of_total(part.inputs, plan.total_name)
        load = replace(load, limits=limits and {plan.total_name: limits})
        scores.add_total(evaluation_of_record(part.config, store, load, plan.runs))
    elif store.description and (stored := store.inputs.load(store.description, (), int(plan.first.timestamp()))):
        # The stored sums have their gaps filled, so only the measured parents' readings are taken from the store.
        is_bundle = np.isin(stored.series, list(map(bundle_name, plan.depths)))
        measured = replace(stored, values=np.where(is_bundle[:, None], np.nan, stored.values))
        bundles = bundles_of(sums, for_scoring=True)
        load = replace(laid_over(measured, bundles), tree=stored.tree)
        load = with_side_tables(load, part.inputs.data(part.config, with_side_tables=True), {})
        scores.add_parents(evaluation_of_record(part.config, store, load, plan.runs))
