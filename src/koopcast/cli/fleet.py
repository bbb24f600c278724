"""`train`, `update` and `forecast` for a fleet in shards. Each raises `NeedsOneProcessError` for any other data."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from koopcast.cli.checkpoint import checkpoint_folder, import_own_model, refuse_contradictions, requested_settings
from koopcast.cli.command_run import UNFINISHED, CommandRun, ExitStatus
from koopcast.cli.fitting import held_out_errors
from koopcast.config import Config
from koopcast.errors import DEGRADED, KoopcastError, warn
from koopcast.fleet import forecast as forecasting
from koopcast.fleet import train as training
from koopcast.fleet import update as updating
from koopcast.fleet.outcomes import NeedsOneProcessError, Outcomes, condensed
from koopcast.fleet.sources import long_source
from koopcast.fleet.tables import TableParts
from koopcast.reading.remembered import SOURCE_KEYS
from koopcast.report.forecast.fleet import write_fleet_report
from koopcast.report.forecast.tables import OPTIONAL_TABLES, alerts_line
from koopcast.runtime.engines import on_all_workers
from koopcast.runtime.files import replacing
from koopcast.saving import storage
from koopcast.saving.shards import Fleet, Shard

_TABLES = ("forecast.csv", "peaks.csv", *OPTIONAL_TABLES, "status.csv", "cleaning.csv")


def by_shard_or(
    by_shard: Callable[[CommandRun], float | None],
    in_one_process: Callable[[CommandRun], float | None],
    job: CommandRun,
) -> float | None:
    try:
        return by_shard(job)
    except NeedsOneProcessError as reason:
        if str(reason):
            warn(f"All the series are held in one process, and not a shard at a time, because {reason}.")
    return in_one_process(job)


def train(job: CommandRun) -> float:
    with _scratch(job) as parts:
        trained = _trained(job, parts)
        trained.parts.put_in_place("cleaning.csv", job.table_path("cleaning.csv"))
    job.finish("model", job.log_folder)
    return _exit_status(trained.outcomes) or trained.wapes[0]


def update(job: CommandRun) -> float | None:
    (fleet, revisions), folder, new_folder = _saved_fleet(job), checkpoint_folder(job), job.out / "model"
    with _scratch(job) as parts, on_all_workers(job.config["engine"]), storage.saving_to(new_folder):
        storage.refuse_lost_update(new_folder, revisions)
        result = updating.update(job.config, fleet, folder, new_folder, parts.scratch)
        for shard in result.unchanged if folder.resolve() != new_folder.resolve() else ():
            _copy(shard, folder, new_folder)
        storage.switch_to(new_folder, result.fleet.as_manifest(), result.fleet.files)
    _tell(result.outcomes)
    end = pd.Timestamp(result.fleet.clock.read_until, unit="s")
    print(
        f"Took in {result.new_readings:,} new reading(s) and {result.corrections:,} correction(s). "
        f"The model has readings up to {end.isoformat()}{'Z' * any(fleet.timezones)}."
    )
    job.finish("model")
    return _exit_status(result.outcomes)


def forecast(job: CommandRun) -> float | None:
    """Returns the WAPE of a new fit on its held-out days."""
    with _scratch(job) as parts:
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
        whole = {"total.csv": result.total, "alerts.csv": result.alert_table() if result.alerts else None}
        written = [name for name in _TABLES if whole.get(name) is not None or parts.has(name)]
        for name in written:
            if name in whole:
                job.write_table(name, whole[name])
            else:
                parts.put_in_place(name, job.table_path(name))
    for name in OPTIONAL_TABLES.keys() - written:
        job.remove_stale(name, *OPTIONAL_TABLES[name])
    outcomes, counts = result.outcomes, result.counts
    outcomes.notes.append(f"Cleaning changed {counts['cleaned']:,} reading(s).")
    if counts["fallback"] or counts["skipped"]:
        outcomes.notes.append(f"{counts['fallback']:,} series got a fallback, and {counts['skipped']:,} were skipped.")
    write_fleet_report(
        job.out / "report.html",
        result.top,
        result.lately,
        result.bundles,
        counts,
        result.problems,
        whole["alerts.csv"],
        *map(condensed, (outcomes.notes, outcomes.warnings, [*outcomes.failures, *result.faults])),
    )
    _tell(outcomes)
    if result.top:
        print(f"Forecast {result.top.forecast.description()}.")
    if line := alerts_line(whole):
        print(line)
    job.finish("report.html", *(name for name in written if name not in ("status.csv", "cleaning.csv")), *others)
    return _exit_status(outcomes) or score


def _forecast_from_checkpoint(job: CommandRun, parts: TableParts) -> forecasting.FleetForecast:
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


def _forecast_with_new_data(job: CommandRun, fleet: Fleet, parts: TableParts) -> forecasting.FleetForecast:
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
    config: Config = job.config
    least_rows = 0 if config["shard"] else training.LEAST_ROWS_TO_DIVIDE
    if config["data"]["path"] is None or not (source := long_source(config["data"], parts.scratch, least_rows)):
        raise NeedsOneProcessError("data.path is not a long table in Parquet or a database" if config["shard"] else "")
    began = time.perf_counter()
    with on_all_workers(config["engine"]):
        trained = training.train(config, source, job.out / "model", job.workspace, parts)
    shards = trained.fleet.shards
    print(f"Read {sum(shard.series for shard in shards):,} series, in {len(shards):,} shards.")
    _tell(trained.outcomes)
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


@contextmanager
def _scratch(job: CommandRun) -> Iterator[TableParts]:
    """A folder for this run's own use, which is empty at first and is removed afterwards."""
    folder = job.out.absolute() / UNFINISHED / "scratch"
    shutil.rmtree(folder, ignore_errors=True)
    try:
        yield TableParts(folder, job.config["format"])
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.parent.rmdir()


def _tell(outcomes: Outcomes) -> None:
    for note in condensed(outcomes.notes):
        print(f"  {note}")
    warn(*condensed([*outcomes.failures, *outcomes.warnings]))


def _exit_status(outcomes: Outcomes) -> ExitStatus | None:
    return ExitStatus(DEGRADED) if outcomes.failures else None
