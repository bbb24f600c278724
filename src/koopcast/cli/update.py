"""`koopcast update`."""

from koopcast.cli import fleet
from koopcast.cli.checkpoint import checkpoint_folder, later_load, open_checkpoint
from koopcast.cli.command_run import CommandRun
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.fleet.splitting import save_in_shards
from koopcast.prediction.fitted_model import FittedModel
from koopcast.reading.side_tables import READERS
from koopcast.saving import storage
from koopcast.updating.update import updated


def run(job: CommandRun) -> float | None:
    if job.config["checkpoint"] is None:
        raise KoopcastError("update takes new readings into a saved model. Name it, as in checkpoint=DIR/model.")
    if all(job.config["data"][key] is None for key in ("path", "weather", "future", "rival", *READERS)):
        raise KoopcastError("Give the new readings in data.path.")
    storage.check_can_hold_model(job.out / "model")
    return fleet.by_shard_or(fleet.update, _in_one_process, job)


def _in_one_process(job: CommandRun) -> None:
    fitted, held, revisions = open_checkpoint(job)
    result = updated(fitted, held, later_load(job, fitted, held, fitted.task.covariates))
    _save(job, result.fitted, result.held, revisions)
    print(
        f"Took in {result.new_readings:,} new reading(s) and {result.corrections:,} correction(s). "
        f"The model has readings up to {result.held.label(result.held.known_steps)}."
    )
    job.finish("model")


def _save(job: CommandRun, fitted: FittedModel, held: LoadData, revisions: storage.Revisions) -> None:
    """A fleet stays in shards, and `shard` divides any other model that is larger."""
    saved, size = storage.saved_fleet(checkpoint_folder(job)), job.config["shard"]
    size = size or (max(shard.series for shard in saved[0].shards) if saved else None)
    if size and size < len(fitted.task.series):
        try:
            shards = save_in_shards(job.out / "model", fitted, held, size, revisions).shards
            print(f"The model is saved in {len(shards):,} shards.")
            return
        except NeedsOneProcessError as reason:
            warn(f"The model is saved with no shards, because {reason}.")
    storage.save(job.out / "model", fitted, held, expected=revisions)
