"""`koopcast forecast`."""

from koopcast.aggregation.peaks import summarise_paths
from koopcast.cli.command_run import CommandRun
from koopcast.cli.fitting import fit_or_open
from koopcast.errors import warn
from koopcast.monitoring import drift
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.report.forecast import ForecastReport
from koopcast.report.weather import weather_notes


def run(job: CommandRun) -> float:
    """Returns the WAPE of the model's recent forecasts, for a sweeper to minimise."""
    fitted, load, history, held_out = fit_or_open(job, to_forecast=True)
    forecast, replays = monitored_forecast(fitted, load)
    forecast.check_any()
    if replays:
        recent_forecasts = replays.past_forecasts
    else:
        recent_forecasts = held_out or drift.held_out_forecasts(fitted, load, forecast)
    summary = summarise_paths(forecast, fitted.config["threshold"], fitted.config["periods"] or ())

    job.write_table("forecast.csv", forecast.table(as_text=True))
    cleaned = job.write_changes(load, forecast.changes, *([history.changes] if history else []))
    notes = [*load.notes, cleaned, *job.write_status(forecast.status)]
    for note in weather_notes(forecast, fitted.task):
        notes.append(note)
        print(note)
    job.write_table("peaks.csv", summary.peak_table(as_text=True))
    if summary.periods:
        job.write_table("periods.csv", summary.period_table(as_text=True))
    else:
        job.remove_stale("periods.csv", "series", "peak", "energy", "period")
    if summary.total is None:
        job.remove_stale("total.csv", "series", "timestamp", "forecast", "q0.5")
    else:
        job.write_table("total.csv", summary.total_table())
        print(summary.contents.description())
    warnings = [*forecast.warnings, *summary.contents.warnings]
    report = ForecastReport(forecast, summary, recent_forecasts, is_since_fit=bool(replays))
    report.write(job.out / "report.html", notes, [*fitted.warnings, *warnings])
    print(f"Forecast {forecast.description()}.")
    warn(*warnings)
    outputs_of_fit = ("model", "tensorboard") if history else ()
    job.finish("report.html", "forecast.csv", "peaks.csv", "periods.csv", "total.csv", *outputs_of_fit)
    return recent_forecasts.wape()
