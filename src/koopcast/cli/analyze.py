"""`koopcast analyze`."""

from koopcast.analysis.subject import Subject
from koopcast.analysis.tables import analyze
from koopcast.cli.checkpoint import from_checkpoint
from koopcast.cli.job import Job
from koopcast.cli.train import trained
from koopcast.forecaster import Forecaster
from koopcast.report.analysis import write_analysis_report
from koopcast.report.charts import period_name
from koopcast.tables import write_table


def run(job: Job) -> None:
    if job.config["checkpoint"] is None:
        forecaster, load = Forecaster._from_config(job.config), job.read()
        trained(job, forecaster, load)
    else:
        forecaster, load = from_checkpoint(job)
    task, fitted = forecaster._fit_result()
    history, changes = forecaster._cleaner(forecaster._history(task.conform(load)))
    cleaned = job.write_changes(history, changes)
    tables = analyze(Subject(fitted, history))
    for name, table in tables.items():
        write_table(job.out / f"{name}.csv", table)
    write_analysis_report(job.out / "report.html", history, tables, forecaster._name, [*load.notes, cleaned])
    strongest = tables["modes"].query("series == @history.series[0]")["period_hours"].dropna().head(4)
    print(f"The strongest cycles in {history.series[0]!r}: {', '.join(map(period_name, strongest)) or 'none'}.")
    job.wrote("report.html", *(f"{name}.csv" for name in tables))
