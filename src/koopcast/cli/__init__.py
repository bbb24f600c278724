"""The command line. A command and its `key=value` settings come in; files in the folder `out` go out.

Read `forecast.py` first, as a typical command. Each command is one file with a function `run(job)`, and is listed in
`main.COMMANDS`. `main.py` turns errors into exit statuses, and `launch.py` has Hydra compose the config. `job` is a
`CommandRun`. `fitting.py` and `checkpoint.py` supply the model, newly fitted or saved.

A command's `run` chooses which tables to write, and passes each DataFrame to `job.write_table`. That method writes the
CSV file with `koopcast.runtime.tables`. The tables are built outside this package:

- forecast.csv: `Distribution.table`, in `koopcast.distribution.distribution`.
- peaks.csv, periods.csv and total.csv: `PathSummary`, in `koopcast.aggregation.peaks`.
- status.csv: the `status` of a `Distribution`, an `Evaluation` or a `Comparison`.
- cleaning.csv: `koopcast.data.cleaning.cleaner`.
- forecasts.csv and metrics.json: `Evaluation`, in `koopcast.evaluation.result`.
- leaderboard.csv: `Comparison.leaderboard`, in `koopcast.evaluation.compare`.
- The tables of `analyze`: `koopcast.evaluation.analysis`.
- data.csv: `LoadData.table`, in `koopcast.data.load_data`.

To add a table, build it beside the data that it shows, write it in the command's `run`, and give its name to
`job.finish`. If only some runs write the table, the other runs call `job.remove_stale`. `koopcast.report` writes
report.html.
"""
