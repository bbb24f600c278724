"""`koopcast backtest`."""

import json
from functools import partial

from koopcast.cli.command_run import CommandRun, print_reading, print_table
from koopcast.config import Config, composed
from koopcast.config.durations import describe
from koopcast.config.job_file import job_folder
from koopcast.config.overrides import key_of
from koopcast.data.load_data import LoadData
from koopcast.errors import warn
from koopcast.evaluation.backtest import evaluate
from koopcast.evaluation.origins import backtest_need
from koopcast.job.backtest import as_the_job_runs, with_the_jobs_refits
from koopcast.job.settings import refit_period
from koopcast.report.alerts import alerts_verdict
from koopcast.report.backtest import (
    level_table,
    period_table,
    rival_verdict,
    score_table,
    weather_caveats,
    write_backtest_report,
)
from koopcast.runtime.files import write_text


def run(job: CommandRun) -> float | None:
    """Returns the backtest's WAPE, for a sweeper to minimise."""
    job.refuse_checkpoint()
    config, load = _from_the_jobs_store(job) or (job.config, job.read(weather_need=partial(backtest_need, job.config)))
    routine = None
    if config["job"] is not None and not job.was_given("backtest.refit"):
        period = refit_period(config)
        routine = partial(with_the_jobs_refits, period)
        config = config | {"backtest": config["backtest"] | {"refit": describe(period) if period else False}}
    result = evaluate(config, load, job.workspace, routine=routine)
    scores = result.metrics
    job.write_table("forecasts.csv", result.table(as_text=True))
    write_text(job.out / "metrics.json", json.dumps(scores, indent=1))
    notes = [*result.load.notes, job.write_changes(result.load, result.changes), *job.write_status(result.status)]
    write_backtest_report(job.out / "report.html", result, notes)
    print(f"Backtested {job.config['name']} from {scores['origins']} origins in {scores['seconds']:.0f} s.")
    for rows in filter(None, [score_table(result), level_table(result), period_table(result)]):
        print_table(rows)
    for line in filter(None, [rival_verdict(result), alerts_verdict(scores.get("alerts")), *weather_caveats(result)]):
        print(line)
    warn(*result.warnings)
    job.finish("forecasts.csv", "metrics.json", "report.html", job.log_folder)
    return scores["wape"]


def _from_the_jobs_store(job: CommandRun) -> tuple[Config, LoadData] | None:
    """The job's settings and data as it really runs. None if it has no store, or if the command names other data."""
    if job.config["job"] is None or any(key_of(override).startswith("data.") for override in job.typed):
        return None
    # The command line's `out` is where the backtest writes. The store is where the file alone puts it.
    own_folder = job_folder(composed([f"job={job.config['job']}"], job.config_dirs))
    if found := as_the_job_runs(job.config, job.out) or as_the_job_runs(job.config, own_folder):
        plan = found[0]["backtest"]
        print(
            f"Using the job's store too. Forecasts are issued at {plan['issue_time']}, with a delay of {plan['delay']}."
        )
        print_reading(found[1])
    return found
