"""`koopcast forecast`."""

from koopcast.cli.fitting import fitted_model
from koopcast.cli.job import Job
from koopcast.config.durations import describe
from koopcast.errors import warn
from koopcast.forecasting import drift as recent
from koopcast.forecasting.peaks import outlook
from koopcast.report.forecast import ForecastReport


def run(job: Job) -> float:
    fleet, load, changes, track, surprise = fitted_model(job, to_forecast=True)
    forecast = recent.noting_drift(fleet.forecast(load, load.known_steps), surprise)
    forecast.check_any()
    ahead = outlook(forecast, fleet.config["threshold"])
    job.write_table("forecast.csv", forecast.table(as_text=True))
    notes = [*load.notes, job.write_changes(load, forecast.changes, *changes), *job.write_status(forecast.status)]
    job.write_table("peaks.csv", ahead.peak_table(as_text=True))
    if ahead.total is None:
        job.remove_stale("total.csv", "series", "timestamp", "forecast", "q0.5")
    else:
        job.write_table("total.csv", ahead.total_table())
        print(ahead.contents.description())
    warnings = [*forecast.warnings, *ahead.contents.warnings]
    ForecastReport(forecast, ahead, track, live=surprise is not None).write(job.out / "report.html", notes, warnings)
    print(f"Forecast {describe(fleet.task.horizon * load.step)} from {load.label(load.known_steps)}.")
    warn(*warnings)
    job.finish("report.html", "forecast.csv", "peaks.csv", *(("model", "tensorboard") if changes else ()))
    return track.wape()
