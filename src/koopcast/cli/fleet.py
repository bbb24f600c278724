"""`train`, `update` and `forecast` for a fleet in shards. Each raises `NeedsOneProcessError` for any other data."""

import shutil
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import pandas as pd

from koopcast.cli.checkpoint import checkpoint_folder, import_own_model, refuse_contradictions, requested_settings
from koopcast.cli.command_run import UNFINISHED, CommandRun, ExitStatus
from koopcast.cli.fitting import held_out_errors
from koopcast.errors import DEGRADED, KoopcastError, warn
from koopcast.fleet import forecast as forecasting
from koopcast.fleet import train as training
from koopcast.fleet import update as updating
from koopcast.fleet.division import divided, fleet_source
from koopcast.fleet.gathering import FleetForecast
from koopcast.fleet.outcomes import NeedsOneProcessError, Outcomes, condensed
from koopcast.fleet.tables import TableParts, scratch_in
from koopcast.reading.remembered import SOURCE_KEYS
from koopcast.report.forecast.tables import OPTIONAL_TABLES, alerts_line
from koopcast.runtime.engines import on_all_workers
from koopcast.runtime.files import replacing
from koopcast.saving import storage
from koopcast.saving.shards import Fleet, Shard


def by_shard_or(
    by_shard: Callable[[CommandRun], float | None],
    in_one_process: Callable[[CommandRun], float | None],
    job: CommandRun,
) -> float | None:
    try:
        return by_shard(job)
    except NeedsOneProcessError as reason:
        reason.warn()
    return in_one_process(job)


def train(job: CommandRun) -> float:
    with scratch(job) as parts:
        trained = _trained(job, parts)
        trained.parts.put_in_place("cleaning.csv", job.table_path("cleaning.csv"))
    job.finish("model", job.log_folder)
    return exit_status(trained.outcomes) or trained.wapes[0]


def update(job: CommandRun) -> float | None:
    (fleet, revisions), folder, new_folder = _saved_fleet(job), checkpoint_folder(job), job.out / "model"
    with scratch(job) as parts, on_all_workers(job.config["engine"]), storage.saving_to(new_folder):
        storage.refuse_lost_update(new_folder, revisions)
        result = updating.update(job.config, fleet, folder, new_folder, parts.scratch)
        for shard in result.unchanged if folder.resolve() != new_folder.resolve() else ():
            _copy(shard, folder, new_folder)
        storage.switch_to(new_folder, result.fleet.as_manifest(), result.fleet.files)
    tell(result.outcomes)
    end = pd.Timestamp(result.fleet.clock.read_until, unit="s")
    print(
        f"Took in {result.new_readings:,} new reading(s) and {result.corrections:,} correction(s). "
        f"The model has readings up to {end.isoformat()}{'Z' * any(fleet.timezones)}."
    )
    job.finish("model")
    return exit_status(result.outcomes)


def forecast(job: CommandRun) -> float | None:
    """Returns the WAPE of a new fit on its held-out days."""
    with scratch(job) as parts:
        if job.config["checkpoint"] is None:
            trained = _trained(job, parts)
            with on_all_workers(job.config["engine"]):
                result = forecasting.forecast(
                    trained.fleet, requested_settings(job), lambda _: job.out / "model", parts
                )
            result.outcomes.failures[:0] = trained.outcomes.failures
            score, others = trained.wapes[0], ["model", job.log_folder]
        else:
            result, score, others = _forecast_from_checkpoint(job, parts), None, []
        written = result.put_tables_in_place(job.table_path)
    for name in OPTIONAL_TABLES.keys() - written:
        job.remove_stale(name, *OPTIONAL_TABLES[name])
    result.write_report(job.out / "report.html", condensed([*result.outcomes.failures, *result.faults]))
    tell(result.outcomes)
    if result.top:
        print(f"Forecast {result.top.answers.forecast.description()}.")
    if line := alerts_line({"alerts.csv": result.alerts}):
        print(line)
    job.finish("report.html", *(name for name in written if name not in ("status.csv", "cleaning.csv")), *others)
    return exit_status(result.outcomes) or score


def _forecast_from_checkpoint(job: CommandRun, parts: TableParts) -> FleetForecast:
    """If an update removes the shards' files meanwhile, this starts again with the new model."""
    fleet, revisions = _saved_fleet(job)
    try:
        with on_all_workers(job.config["engine"]):
            result = _forecast_with_new_data(job, fleet, parts)
        if not result.outcomes.failures or _saved_fleet(job)[1] == revisions:
            return result
    except KoopcastError:
        if _saved_fleet(job)[1] == revisions:
            raise
    shutil.rmtree(parts.scratch, ignore_errors=True)
    return _forecast_from_checkpoint(job, parts)


def _forecast_with_new_data(job: CommandRun, fleet: Fleet, parts: TableParts) -> FleetForecast:
    """Any new data goes into a copy of the shards, which is thrown away."""
    folder, asked = checkpoint_folder(job), requested_settings(job)
    if all(job.config["data"][key] is None for key in SOURCE_KEYS):
        return forecasting.forecast(fleet, asked, lambda _: folder, parts)
    copy = parts.scratch / "model"
    new = updating.update(job.config, fleet, folder, copy, parts.scratch)
    if new.data_until is not None and new.data_until < fleet.clock.read_until:
        raise NeedsOneProcessError("the readings in data.path end before the model's own")
    result = forecasting.forecast(new.fleet, asked, lambda shard: folder if shard in new.unchanged else copy, parts)
    for name in ("notes", "warnings", "failures"):
        getattr(result.outcomes, name)[:0] = getattr(new.outcomes, name)
    return result


def _trained(job: CommandRun, parts: TableParts) -> training.Trained:
    config, source, began = job.config, fleet_source(job.config, parts.scratch), time.perf_counter()
    with on_all_workers(config["engine"]):
        division = divided(config, source, parts.scratch)
        trained = training.train(config, division, job.out / "model", job.workspace, parts)
    shards = trained.fleet.shards
    print(f"Read {sum(shard.series for shard in shards):,} series, in {len(shards):,} shards.")
    tell(trained.outcomes)
    print(f"Fitted {config['name']} in {time.perf_counter() - began:.0f} s. {held_out_errors(*trained.wapes)}")
    print(f"Cleaning changed {trained.cleaned:,} reading(s) of the history.")
    if trained.left_out:
        print(f"{trained.left_out:,} series could not be fitted, and will get a fallback.")
    return trained


def _saved_fleet(job: CommandRun) -> tuple[Fleet, storage.Revisions]:
    if (found := storage.saved_fleet(checkpoint_folder(job))) is None:
        raise NeedsOneProcessError
    import_own_model(job)
    refuse_contradictions(job, found[0].config)
    return found


def _copy(shard: Shard, folder: Path, new_folder: Path) -> None:
    """A file that is missing stays missing. Its shard has failed, and says so."""
    for name in (name for name in shard.files if Path(name).name == name and (folder / name).is_file()):
        with (folder / name).open("rb") as old, replacing(new_folder / name) as new:
            shutil.copyfileobj(old, new)


def scratch(job: CommandRun) -> AbstractContextManager[TableParts]:
    return scratch_in(job.out / UNFINISHED, job.config["format"])


def tell(outcomes: Outcomes) -> None:
    for note in condensed(outcomes.notes):
        print(f"  {note}")
    warn(*condensed([*outcomes.failures, *outcomes.warnings]))


def exit_status(outcomes: Outcomes) -> ExitStatus | None:
    return ExitStatus(DEGRADED) if outcomes.failures else None
