"""Opens a saved model, and reads new data the way its own was read."""

from koopcast.cli.job import Job
from koopcast.data.load_data import LoadData
from koopcast.durations import to_steps
from koopcast.errors import KoopcastError
from koopcast.forecaster import Forecaster

# These say how to read the data, so a saved model remembers them. Paths are given afresh.
_REMEMBERED = (
    "time",
    "target",
    "series",
    "timezone",
    "country",
    "clock",
    "stamp",
    "resample",
    "dates",
    "decimal",
    "encoding",
    "sheet",
)


def from_checkpoint(job: Job) -> tuple[Forecaster, LoadData]:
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
