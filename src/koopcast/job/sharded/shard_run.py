"""One shard's part in a run, as a worker does it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.forecast_request import FleetClock
from koopcast.data.load_data import LoadData
from koopcast.fleet.bundles import finished_draft
from koopcast.fleet.outcomes import failing_alone, reporting
from koopcast.fleet.shard_forecast import ShardOutput, shard_tables
from koopcast.fleet.sums import shard_sums
from koopcast.fleet.tables import TableParts
from koopcast.job.causes import Cause, texts_of
from koopcast.job.housekeeping import damage_in
from koopcast.job.intake.intake import Intake
from koopcast.job.intake.sources import BOOKMARKS
from koopcast.job.modelling import Modelling, reusing_weather_errors
from koopcast.job.outputs import Outputs, RunForecast
from koopcast.job.sharded.dispatch import Part, how_far
from koopcast.job.store.files import write_parquet
from koopcast.job.store.store import Store
from koopcast.runtime.workspace import Serialised

_RECORD_DRAFT = "record"


@dataclass(frozen=True)
class Issue:
    """What all the shards of a run share."""

    time: pd.Timestamp
    clock: FleetClock
    causes: list[Cause]  # those that concern the whole fleet
    folder: Path  # the new `latest`
    parts: TableParts
    total_name: str | None  # None under a tree
    sums_from: int | None  # seconds since 1970: a tree's top needs the sums from then on. None for the whole history

    @property
    def seconds(self) -> int:
        return int(self.time.timestamp())


class PartForecast(NamedTuple):
    made: RunForecast
    outputs: Outputs
    facts: dict[str, Any]  # for run.json, and for the decision to fit again


def part_forecast(part: Part, intake: Intake, issue: Issue) -> PartForecast:
    """Takes in the new data and forecasts. It fits only if it has no model that works; any other fit can wait."""
    store = intake.store
    _take_in(intake, issue.time)
    outputs = Outputs(store, None, [*issue.causes, *intake.causes], intake.notes, [])
    with reusing_weather_errors(store, outputs.state):
        modelling = Modelling(part.config, store, intake, issue.clock)
        made = modelling.forecast()
        if (reason := modelling.reason_to_fit(made)) and made.version is None:
            made, reason = modelling.after_refit(made, reason), None
    modelling.versions.drop_old(intake.settings.models_kept, made.version)
    outputs.causes += (damage := damage_in(store))
    outputs.state[BOOKMARKS] = intake.sources.as_json()
    facts = {"is_due": bool(reason), "refit": modelling.refit, "is_damaged": bool(damage)}
    return PartForecast(made, outputs, facts | {"taken": intake.held.counts(), "how_far": how_far(intake)})


def run_shard(part: Part, issue: Issue) -> Serialised:
    tensors = dict[str, torch.Tensor]()
    with reporting() as facts, failing_alone():
        made, outputs, own = part_forecast(part, intake := part.intake(), issue)
        answers, tables, causes = outputs.answered(made, tables_of=shard_tables)
        forecast = answers.forecast
        output = ShardOutput(part.number, issue.parts, issue.total_name, part.inputs.parents_of(forecast.past.series))
        record = outputs.record_of(answers, made, causes)
        record["peaks"] = record["peaks"][~record["peaks"]["is_total"]]
        if issue.total_name is None:
            output.keep_draft(_RECORD_DRAFT, record.pop("forecasts"), forecast)
            facts["sums"], tensors = shard_sums(_cleaned(part, intake, forecast.past, issue.sums_from), output.parents)
        written, more_tensors = output.write(answers, tables)
        outputs.write_record(issue.folder, issue.seconds, record)
        facts |= own | written | {"causes": texts_of(causes), "notes": [*intake.notes, *made.notes]}
        facts["warnings"] += [text for text in forecast.warnings if text not in facts["causes"]]
        facts["freshness"] = {name: float(np.fmax.reduce(times)) for name, times in made.freshness._asdict().items()}
        facts["lately"] = made.lately_tallies()
        tensors |= more_tensors
    return Serialised(facts, tensors)


def store_new_data(part: Part, time: pd.Timestamp) -> dict[str, Any]:
    with reporting() as facts, failing_alone():
        _take_in(part.intake(), time)
    return facts


def finish_record(piece: tuple[int, np.ndarray], out: Path, issue: Issue) -> None:
    """Under a tree, finishes a shard's record of its forecasts. The piece is its number, and its shifts."""
    (number, shifts), store = piece, Store(out)
    table = finished_draft(issue.parts.draft(_RECORD_DRAFT, number), shifts)
    final = store.record_of(number).path("forecasts", issue.seconds)
    write_parquet(store.latest.waiting_path(issue.folder, final), table.assign(unadjusted=table["forecast"]))


def refit_part(part: Part, time: pd.Timestamp, clock: FleetClock) -> dict[str, Any]:
    """Fits again after the issue. The next run uses the new model, if it is taken."""
    with reporting() as facts, failing_alone():
        intake = part.with_nothing_new().intake()
        intake.take_readings(lambda _: time)
        modelling = Modelling(part.config, intake.store, intake, clock)
        made = modelling.forecast()
        after = modelling.after_refit(made, reason) if (reason := modelling.reason_to_fit(made)) else made
        modelling.versions.drop_old(intake.settings.models_kept, after.version)
        is_taken = after.version != made.version
        facts |= {"refit": modelling.refit, "causes": [] if is_taken else texts_of(after.causes[len(made.causes) :])}
    return facts


def _take_in(intake: Intake, time: pd.Timestamp) -> None:
    intake.store.tidy()
    intake.take_readings(lambda _: time)
    intake.take_weather(intake.need_of_a_run)
    intake.keep()


def _cleaned(part: Part, intake: Intake, past: LoadData, first: int | None) -> LoadData:
    """The cleaned readings up to the end of `past`, from the time `first` on at least."""
    if first is not None and first >= past.steps.first:
        return past
    load = intake.load_since(None if first is None else past.instant(past.steps.row(first)))
    return Cleaner(**part.config["cleaning"])(load.rows(0, load.steps.row(past.steps.stop)))[0]
