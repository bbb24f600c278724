"""`koopcast train`."""

from koopcast.cli import fleet
from koopcast.cli.command_run import CommandRun
from koopcast.cli.fitting import fit_or_open
from koopcast.errors import KoopcastError


def run(job: CommandRun) -> float | None:
    """Returns the WAPE of the held-out forecasts, for a sweeper to minimise."""
    if job.config["checkpoint"] is not None:
        raise KoopcastError("train fits a new model. To use a saved one, run: koopcast forecast checkpoint=...")
    return fleet.by_shard_or(fleet.train, _in_one_process, job)


def _in_one_process(job: CommandRun) -> float:
    fitted, load, history, held_out = fit_or_open(job)
    assert history is not None and held_out is not None
    job.write_changes(load, history.changes)
    if fitted.left_out:
        print(f"{len(fitted.left_out):,} series could not be fitted, and will get a fallback.")
    job.finish("model", job.log_folder)
    return held_out.wape()
