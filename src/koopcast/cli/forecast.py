"""`koopcast forecast`."""

from koopcast.cli.checkpoint import from_checkpoint
from koopcast.cli.job import Job
from koopcast.cli.train import trained
from koopcast.durations import describe
from koopcast.forecast import forecast_table
from koopcast.forecaster import Forecaster
from koopcast.report.forecast import write_forecast_report
from koopcast.tables import write_table
from koopcast.task import Task


def run(job: Job) -> float:
    if job.config["checkpoint"] is None:
        forecaster, load = Forecaster._from_config(job.config), job.read()
        Task.of(forecaster._history(load), job.config["horizon"]).check_covariates_ahead(load, load.known_steps)
        trained(job, forecaster, load)
    else:
        forecaster, load = from_checkpoint(job)
    forecast = forecaster.predict(load)
    track = forecaster._track(load)
    write_table(job.out / "forecast.csv", forecast_table(forecast, as_text=True))
    cleaned = job.write_changes(load, forecast._changes, *([] if job.config["checkpoint"] else [forecaster._changes]))
    write_forecast_report(job.out / "report.html", forecast, track, forecaster._name, [*load.notes, cleaned])
    print(f"Forecast {describe(len(forecast.timestamps) * load.step)} from {load.label(load.known_steps)}.")
    job.wrote("forecast.csv", "report.html", *(() if job.config["checkpoint"] else ("model", "tensorboard")))
    return track.wape()
