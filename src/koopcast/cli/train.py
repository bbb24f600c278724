"""`koopcast train`."""

from koopcast.cli.fitting import fitted_model
from koopcast.cli.job import Job
from koopcast.errors import KoopcastError


def run(job: Job) -> float:
    """Returns the WAPE of the held-out forecasts, for a sweeper to minimise."""
    if job.config["checkpoint"] is not None:
        raise KoopcastError("train fits a new model. To use a saved one, run: koopcast forecast checkpoint=...")
    model = fitted_model(job)
    job.write_changes(model.load, *model.changes)
    if model.fleet.left_out:
        print(f"{len(model.fleet.left_out):,} series could not be fitted, and will get a fallback.")
    job.finish("model", "tensorboard")
    return model.track.wape()
