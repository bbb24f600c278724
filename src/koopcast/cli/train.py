"""`koopcast train`."""

import time

from koopcast import storage
from koopcast.cli.job import Job
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError
from koopcast.forecaster import Forecaster


def run(job: Job) -> float:
    if job.config["checkpoint"] is not None:
        raise KoopcastError("train fits a new model. To use a saved one, run: koopcast forecast checkpoint=...")
    forecaster, load = Forecaster._from_config(job.config), job.read()
    score = trained(job, forecaster, load)
    job.write_changes(load, forecaster._changes)
    job.wrote("model", "tensorboard")
    return score


def trained(job: Job, forecaster: Forecaster, load: LoadData) -> float:
    """Fits and saves. The score is the WAPE of the held-out forecasts."""
    storage.check_can_hold_model(job.out / "model")
    began = time.perf_counter()
    forecaster.fit(load, log_dir=job.out / "tensorboard").save(job.out / "model")
    track = forecaster._track(load)
    print(
        f"Fitted {forecaster._name} in {time.perf_counter() - began:.0f} s. On held-out days it missed by "
        f"{track.wape():.1f}% of load; last week repeated missed by {track.naive_wape():.1f}%."
    )
    return track.wape()
