"""`koopcast forecast`."""

from koopcast.cli import fleet
from koopcast.cli.command_run import CommandRun
from koopcast.cli.fitting import fit_or_open
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError, suggestion, warn
from koopcast.fleet.shard_forecast import rows_of_series
from koopcast.monitoring import drift
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.questions.answers import Answers
from koopcast.report.forecast.report import HELD_OUT, REPLAYED, ForecastReport
from koopcast.report.forecast.tables import OPTIONAL_TABLES, alerts_line, forecast_tables
from koopcast.report.forecast.weather_notes import weather_notes


def run(job: CommandRun) -> float | None:
    """Returns the WAPE of the model's recent forecasts, for a sweeper to minimise."""
    if job.config["only"]:
        if job.config["checkpoint"] is None:
            raise KoopcastError("only= picks series from a saved model. Name it, as in checkpoint=DIR/model.")
        return _in_one_process(job)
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

    tables, status, changes = forecast_tables(answers), forecast.status, forecast.changes
    if only := job.config["only"]:
        _check_has_a_forecast(only, forecast)
        tables = rows_of_series(tables, only, forecast.config)
        status, changes = (table[table["series"].isin(only)] for table in (status, changes))
    for name, table in tables.items():
        job.write_table(name, table)
    for name in OPTIONAL_TABLES.keys() - tables:
        job.remove_stale(name, *OPTIONAL_TABLES[name])
    cleaned = job.write_changes(load, changes, *([history.changes] if history else []))
    notes = [*load.notes, cleaned, *job.write_status(status)]
    for note in weather_notes(forecast, fitted.task):
        notes.append(note)
        print(note)
    if "total.csv" in tables:
        print(answers.summary.contents.description())
    report = ForecastReport(answers, recent_forecasts, REPLAYED if replays else HELD_OUT, only=only or ())
    report.write(job.out / "report.html", notes, [*fitted.warnings, *answers.warnings])
    print(f"Forecast {forecast.description()}.")
    if line := alerts_line(tables):
        print(line)
    warn(*answers.warnings)
    outputs_of_fit = ("model", job.log_folder) if history else ()
    job.finish("report.html", *tables, *outputs_of_fit)
    return recent_forecasts.wape()


def _check_has_a_forecast(names: list[str], forecast: Distribution) -> None:
    status = forecast.status.set_index("series")
    for name in names:
        if name not in status.index:
            raise KoopcastError(
                f"only names {name!r}, which is not a series of the model.{suggestion(name, status.index)}"
            )
        if status["status"][name] == "skipped":
            raise KoopcastError(f"only names {name!r}, which cannot be forecast: {status['reason'][name]}.")
