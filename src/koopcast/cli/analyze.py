"""`koopcast analyze`."""

from koopcast.cli.command_run import CommandRun
from koopcast.cli.fitting import fit_or_open
from koopcast.evaluation.analysis.analyze import MODEL_SPECIFIC_TABLES, analysis_tables, history_to_analyse
from koopcast.report.analysis import write_analysis_report
from koopcast.report.charts import period_name


def run(job: CommandRun) -> None:
    fitted, load, history, _ = fit_or_open(job)
    history = history or history_to_analyse(fitted, load)
    tables = analysis_tables(fitted, history)
    notes = [*load.notes, job.write_changes(load, history.changes)]
    notes += [f"{name!r} was not analysed: {reason}." for name, reason in list(fitted.left_out.items())[:10]]
    for name, table in tables.items():
        job.write_table(f"{name}.csv", table)
    for name, columns in MODEL_SPECIFIC_TABLES.items():
        if name not in tables:
            job.remove_stale(f"{name}.csv", *columns)
    analysed = history.load.take(history.load.positions([name for chunk in fitted.chunks for name in chunk.series]))
    write_analysis_report(job.out / "report.html", analysed, tables, fitted, notes)
    strongest = tables["modes"].query("series == @analysed.series[0]")["period_hours"].dropna().head(4)
    print(f"The strongest cycles in {analysed.series[0]!r}: {', '.join(map(period_name, strongest)) or 'none'}.")
    job.finish("report.html", *(f"{name}.csv" for name in tables))
