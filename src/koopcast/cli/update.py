"""`koopcast update`."""

from koopcast.cli import fleet
from koopcast.cli.checkpoint import later_load, open_checkpoint
from koopcast.cli.command_run import CommandRun
from koopcast.errors import KoopcastError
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
    storage.save(job.out / "model", result.fitted, result.held, expected=revisions)
    print(
        f"Took in {result.new_readings:,} new reading(s) and {result.corrections:,} correction(s). "
        f"The model has readings up to {result.held.label(result.held.known_steps)}."
    )
    job.finish("model")
