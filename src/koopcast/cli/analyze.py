"""`koopcast analyze`."""

from koopcast.cli.fitting import fitted_model
from koopcast.cli.job import Job
from koopcast.evaluation.analysis.analyze import MODEL_TABLES, analysis_tables, cleaned_history
from koopcast.report.analysis import write_analysis_report
from koopcast.report.charts import period_name


def run(job: Job) -> None:
    fleet, load, *_ = fitted_model(job)
    history, changes = cleaned_history(fleet, load)
    tables, notes = analysis_tables(fleet, history), [*load.notes, job.write_changes(history, changes)]
    notes += [f"{name!r} was not analysed: {reason}." for name, reason in list(fleet.left_out.items())[:10]]
    for name, table in tables.items():
        job.write_table(f"{name}.csv", table)
    for name, column in MODEL_TABLES.items():
        if name not in tables:
            job.remove_stale(f"{name}.csv", *column.split())
    analysed = history.take(history.positions([name for chunk in fleet.chunks for name in chunk.series]))
    write_analysis_report(job.out / "report.html", analysed, tables, fleet.config["name"], notes)
    strongest = tables["modes"].query("series == @analysed.series[0]")["period_hours"].dropna().head(4)
    print(f"The strongest cycles in {analysed.series[0]!r}: {', '.join(map(period_name, strongest)) or 'none'}.")
    job.finish("report.html", *(f"{name}.csv" for name in tables))
