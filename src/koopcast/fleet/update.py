"""Takes new data into a fleet's model. Each worker opens, updates and saves one shard at a time."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from koopcast.config import Config
from koopcast.data.named_series import check_named_series
from koopcast.errors import KoopcastError
from koopcast.fleet.inputs import FleetInputs, ShardInputs, for_a_worker
from koopcast.fleet.later_readings import deliver
from koopcast.fleet.outcomes import Outcomes, failing_alone, reporting
from koopcast.fleet.routing import TOP, Router
from koopcast.fleet.sources import rows_at
from koopcast.fleet.sums import GroupSums, shard_sums
from koopcast.fleet.top import updated_top
from koopcast.fleet.total import limits_of_total
from koopcast.reading.side_tables import with_side_tables
from koopcast.runtime.engines import map_on_engine
from koopcast.runtime.workspace import Serialised
from koopcast.saving.model_files import naming_damage
from koopcast.saving.shards import Fleet, Shard, open_shard, write_shard
from koopcast.updating.joining import absent_series
from koopcast.updating.later_data import later_data
from koopcast.updating.update import updated


@dataclass(frozen=True)
class UpdatedFleet:
    fleet: Fleet
    outcomes: Outcomes
    new_readings: int
    corrections: int
    unchanged: list[Shard]  # those whose files were not written, and so are only in the old folder
    data_until: int | None  # seconds since 1970: the end of the new readings


class _Piece(NamedTuple):
    shard: Shard
    inputs: ShardInputs


def update(config: Config, fleet: Fleet, folder: Path, new_folder: Path, scratch: Path) -> UpdatedFleet:
    """Writes the new files in `new_folder`. The caller then switches to them. Call it within `on_all_workers`.

    A shard that has no new data is not opened, unless a tree needs its sums.
    """
    router, outcomes = Router.of_saved(fleet), Outcomes()
    divided = FleetInputs.of(config).divided(router, fleet.top is not None)
    if config["data"]["path"] is not None:
        data = config["data"] | {"series": config["data"]["series"] or fleet.config["data"]["series"]}
        outcomes.failures += deliver(data, rows_at(data), router, divided, scratch, may_give_up=True)
    pieces = {at: _Piece(shard, divided[at]) for at, shard in enumerate(fleet.shards)}
    pieces = {at: one for at, one in pieces.items() if fleet.top or one.inputs.has_readings or one.inputs.tables}
    shards, sums, lacking, counts, ends = list(fleet.shards), GroupSums(), set(), [0, 0], []
    shared = for_a_worker(config), folder.absolute(), new_folder.absolute()
    for at, (facts, tensors) in zip(pieces, map_on_engine("Shards", _update, pieces.values(), *shared), strict=True):
        if not outcomes.add(facts, f"The shard that starts at {shards[at].first!r} has not taken in the new data."):
            lacking.update(shards[at].parents)
            continue
        shards[at] = Shard(**facts["shard"])
        counts = [counts[0] + facts["new_readings"], counts[1] + facts["corrections"]]
        ends += facts["data_until"]
        if fleet.top:
            sums.add(facts["sums"], tensors["sums"].numpy())
    if not pieces:
        raise KoopcastError(f"data.path has no readings of the model's series, but only of {fleet.total_name!r}.")
    outcomes.require_a_success()
    top, limits = fleet.top, fleet.total_limits
    if top:
        with naming_damage(folder):
            opened = open_shard(folder, top)
        top = write_shard(new_folder, "", updated_top(config, opened, sums, lacking, divided[TOP]))
    elif "limits" in divided[TOP].tables:
        limits = limits_of_total(divided[TOP], fleet.total_name)
    unchanged = [new for new, old in zip(shards, fleet.shards, strict=True) if new is old]
    new_fleet = replace(fleet, shards=shards, top=top, total_limits=limits)
    return UpdatedFleet(new_fleet, outcomes, counts[0], counts[1], unchanged, max(ends, default=None))


def _update(piece: _Piece, config: Config, folder: Path, new_folder: Path) -> Serialised:
    inputs, tensors = piece.inputs, dict[str, Tensor]()
    with reporting() as facts:
        with failing_alone():
            with naming_damage(folder):
                opened = open_shard(folder, piece.shard)
            fitted, held, parents = opened
            read = (
                partial(inputs.read, config, covariates=list(fitted.task.covariates)) if inputs.has_readings else None
            )
            new = later_data(config | {"data": inputs.data(config)}, fitted, held, fitted.task.covariates, read)
        new = with_side_tables(new, inputs.data(config, with_side_tables=True), new.read_settings)
        check_named_series(new.with_empty(absent_series(held, new)))
        with failing_alone():
            fitted, held, facts["new_readings"], facts["corrections"] = updated(fitted, held, new)
        shard = write_shard(new_folder, piece.shard.first, opened._replace(fitted=fitted, held=held))
        facts |= {"shard": asdict(shard), "notes": new.notes}
        facts["data_until"] = [int(new.instant(new.known_steps).timestamp())] if read else []
        if parents:
            cleaned = fitted.cleaned(held.rows(held.known_steps - fitted.context, held.known_steps))[0]
        else:
            cleaned = held.take([]).rows(0, held.known_steps)
        facts["sums"], tensors = shard_sums(cleaned, parents)
    return Serialised(facts, tensors)
