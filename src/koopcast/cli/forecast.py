"""`koopcast forecast`."""

import sys

from koopcast.inference import recent
from koopcast.cli.fitting import fitted_model
from koopcast.cli.job import Job
from koopcast.durations import describe
from koopcast.report.forecast import write_forecast_report
from koopcast.runtime.tables import write_table


def run(job: Job) -> float:
    fleet, load, changes, track, surprise = fitted_model(job, to_forecast=True)
    drifted = recent.drifted(load, surprise)
    forecast = fleet.forecast(load, load.known_steps).noting(drifted)
    forecast.check_any()
    write_table(job.out / "forecast.csv", forecast.table(as_text=True))
    notes = [*load.notes, job.write_changes(load, forecast.changes, *changes), *job.write_status(forecast.status)]
    write_forecast_report(job.out / "report.html", forecast, track, notes)
    print(f"Forecast {describe(fleet.task.horizon * load.step)} from {load.label(load.known_steps)}.")
    if drifted:
        print(f"Warning: {recent.drift_warning(drifted)}", file=sys.stderr)
    job.finish("forecast.csv", "report.html", *(("model", "tensorboard") if changes else ()))
    return track.wape()
