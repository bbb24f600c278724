"""`koopcast forecast`."""

from koopcast.cli import fleet
from koopcast.cli.command_run import CommandRun
from koopcast.cli.fitting import fit_or_open
from koopcast.errors import warn
from koopcast.monitoring import drift
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.questions.answers import Answers
from koopcast.report.forecast.report import HELD_OUT, REPLAYED, ForecastReport
from koopcast.report.forecast.tables import OPTIONAL_TABLES, alerts_line, forecast_tables
from koopcast.report.forecast.weather_notes import weather_notes


def run(job: CommandRun) -> float | None:
    """Returns the WAPE of the model's recent forecasts, for a sweeper to minimise."""
    return fleet.by_shard_or(fleet.forecast, _in_one_process, job)


def _in_one_process(job: CommandRun) -> float:
    fitted, load, history, held_out = fit_or_open(job, to_forecast=True)
    forecast, replays, source = monitored_forecast(fitted, load)
    forecast.check_any()
    if replays:
        recent_forecasts = replays.past_forecasts
    else:
        recent_forecasts = held_out or drift.held_out_forecasts(fitted, load, forecast)
    answers = Answers(forecast, source)

    tables = forecast_tables(answers)
    for name, table in tables.items():
        job.write_table(name, table)
    for name in OPTIONAL_TABLES.keys() - tables:
        job.remove_stale(name, *OPTIONAL_TABLES[name])
    cleaned = job.write_changes(load, forecast.changes, *([history.changes] if history else []))
    notes = [*load.notes, cleaned, *job.write_status(forecast.status)]
    for note in weather_notes(forecast, fitted.task):
        notes.append(note)
        print(note)
    if answers.summary.total is not None:
        print(answers.summary.contents.description())
    report = ForecastReport(answers, recent_forecasts, REPLAYED if replays else HELD_OUT)
    report.write(job.out / "report.html", notes, [*fitted.warnings, *answers.warnings])
    print(f"Forecast {forecast.description()}.")
    if line := alerts_line(tables):
        print(line)
    warn(*answers.warnings)
    outputs_of_fit = ("model", job.log_folder) if history else ()
    job.finish("report.html", *tables, *outputs_of_fit)
    return recent_forecasts.wape()
