"""`koopcast forecast`."""

from koopcast.cli.job import Job
from koopcast.cli.train import trained
from koopcast.data.load_data import LoadData
from koopcast.durations import describe, to_steps
from koopcast.errors import KoopcastError
from koopcast.forecast import forecast_table
from koopcast.forecaster import Forecaster
from koopcast.report.forecast import write_forecast_report
from koopcast.tables import write_table
from koopcast.task import Task

# These say how to read the data, so a saved model remembers them. Paths are given afresh.
_REMEMBERED = ("time", "target", "series", "timezone", "country", "clock", "stamp", "covariates")


def run(job: Job) -> float:
    if job.config["checkpoint"] is None:
        forecaster, load = Forecaster._from_config(job.config), job.read()
        Task.of(forecaster._history(load), job.config["horizon"]).check_covariates_ahead(load, load.known_steps)
        trained(job, forecaster, load)
    else:
        forecaster, load = _from_checkpoint(job)
    forecast = forecaster.predict(load)
    track = forecaster._track(load)
    write_table(job.out / "forecast.csv", forecast_table(forecast, as_text=True))
    write_forecast_report(job.out / "report.html", forecast, track, forecaster._name)
    print(f"Forecast {describe(len(forecast.timestamps) * load.step)} from {load.label(load.known_steps)}.")
    job.wrote("forecast.csv", "report.html", *(() if job.config["checkpoint"] else ("model", "tensorboard")))
    return track.wape()


def _from_checkpoint(job: Job) -> tuple[Forecaster, LoadData]:
    forecaster = Forecaster.load(str(job.config["checkpoint"]))
    saved, (task, _) = forecaster._config, forecaster._fit_result()
    if job.was_given("model") and job.config["model"]["_target_"] != saved["model"]["_target_"]:
        raise KoopcastError(f"The checkpoint holds a {forecaster._name} model. Leave out model=, or checkpoint=.")
    if job.config["data"]["path"] is None and saved["data"]["path"] is not None:
        raise KoopcastError("Give the data to forecast from in data.path.")
    remembered = {key: saved["data"].get(key) for key in _REMEMBERED} | {"covariates": list(task.covariates)}
    if task.zoned and not saved["data"].get("timezone"):
        remembered["metadata"] = task.metadata()
    load = job.read(**{key: value for key, value in remembered.items() if value is not None})
    if job.was_given("horizon") and to_steps(job.config["horizon"], load.step, "horizon") != task.horizon:
        forecaster._shorten(job.config["horizon"])
    given = {key: job.config[key] for key in ("quantiles", "seed") if job.was_given(key)}
    forecaster._config = Forecaster._from_config(forecaster._config | given)._config
    return forecaster, load
