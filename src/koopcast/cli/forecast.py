"""`koopcast forecast`."""

import sys

from koopcast.cli.fitting import fitted_model
from koopcast.cli.job import Job
from koopcast.durations import describe
from koopcast.inference import recent
from koopcast.inference.peaks import outlook
from koopcast.report.forecast import ForecastReport
from koopcast.runtime.tables import write_table


def run(job: Job) -> float:
    fleet, load, changes, track, surprise = fitted_model(job, to_forecast=True)
    drifted = recent.drifted(load, surprise)
    forecast = fleet.forecast(load, load.known_steps).noting(drifted)
    forecast.check_any()
    ahead = outlook(forecast, fleet.config["threshold"])
    write_table(job.out / "forecast.csv", forecast.table(as_text=True))
    notes = [*load.notes, job.write_changes(load, forecast.changes, *changes), *job.write_status(forecast.status)]
    write_table(job.out / "peaks.csv", ahead.peak_table(as_text=True))
    if ahead.total is not None:
        write_table(job.out / "total.csv", ahead.total_table())
    warning = recent.drift_warning(drifted) if drifted else None
    ForecastReport(forecast, ahead, track, live=surprise is not None).write(job.out / "report.html", notes, warning)
    print(f"Forecast {describe(fleet.task.horizon * load.step)} from {load.label(load.known_steps)}.")
    if warning:
        print(f"Warning: {warning}", file=sys.stderr)
    job.finish("report.html", "forecast.csv", "peaks.csv", *(("model", "tensorboard") if changes else ()))
    return track.wape()
