"""`koopcast backtest`."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

from koopcast.cli import fleet
from koopcast.cli.command_run import CommandRun, print_reading, print_table
from koopcast.config import Config, composed
from koopcast.config.durations import describe
from koopcast.config.job_file import job_folder
from koopcast.config.overrides import key_of
from koopcast.data.load_data import LoadData
from koopcast.errors import warn
from koopcast.evaluation.backtest import Routine, evaluate
from koopcast.evaluation.origins import backtest_need
from koopcast.evaluation.result import Scores
from koopcast.fleet.backtest import backtest
from koopcast.fleet.division import divided, fleet_source
from koopcast.job.backtest import stored_load, with_the_jobs_refits, with_the_jobs_timing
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
from koopcast.runtime.engines import on_all_workers
from koopcast.runtime.files import write_text


def run(job: CommandRun) -> float | None:
    """Returns the backtest's WAPE, for a sweeper to minimise."""
    job.refuse_checkpoint()
    if found := _as_the_job_runs(job):
        job, plan = replace(job, config=found[0]), found[0]["backtest"]
        print(f"As in the job's runs, forecasts are issued at {plan['issue_time']}, with a delay of {plan['delay']}.")
        if load := stored_load(*found):
            print("Using the job's store too.")
            print_reading(load)
            return _of_a_load(job, load)
    return fleet.by_shard_or(_by_shard, _in_one_process, job)


def _by_shard(job: CommandRun) -> float | None:
    config, routine = _with_its_refits(job)
    with fleet.scratch(job) as parts:
        source = fleet_source(config, parts.scratch)
        with on_all_workers(config["engine"]):
            division = divided(config, source, parts.scratch)
            print(f"Read {division.series:,} series, in {len(division.numbers):,} shards.")
            result = backtest(config, division, job.workspace, parts, routine)
        subtitle = f"{result.metrics['origins']} forecasts. Each saw only the load before its origin."
        result.write(job.table_path, f"Backtest of {config['name']} on {division.series:,} series", subtitle)
    _print_scores(job, result)
    fleet.tell(result.outcomes)
    job.finish("forecasts.csv", "scores.csv", "metrics.json", "report.html", job.log_folder)
    return fleet.exit_status(result.outcomes) or result.metrics["wape"]


def _in_one_process(job: CommandRun) -> float | None:
    return _of_a_load(job, job.read(weather_need=partial(backtest_need, job.config)))


def _of_a_load(job: CommandRun, load: LoadData) -> float | None:
    config, routine = _with_its_refits(job)
    result = evaluate(config, load, job.workspace, routine=routine)
    job.write_table("forecasts.csv", result.table(as_text=True))
    write_text(job.out / "metrics.json", json.dumps(result.metrics, indent=1))
    notes = [*result.load.notes, job.write_changes(result.load, result.changes), *job.write_status(result.status)]
    write_backtest_report(job.out / "report.html", result, notes)
    _print_scores(job, result)
    warn(*result.warnings)
    job.finish("forecasts.csv", "metrics.json", "report.html", job.log_folder)
    return result.metrics["wape"]


def _with_its_refits(job: CommandRun) -> tuple[Config, Routine | None]:
    """A job's backtest fits again when its runs would, unless the command says when."""
    if (config := job.config)["job"] is None or job.was_given("backtest.refit"):
        return config, None
    period = refit_period(config)
    plan = config["backtest"] | {"refit": describe(period) if period else False}
    return config | {"backtest": plan}, partial(with_the_jobs_refits, period)


def _print_scores(job: CommandRun, result: Scores) -> None:
    scores = result.metrics
    print(f"Backtested {job.config['name']} from {scores['origins']} origins in {scores['seconds']:.0f} s.")
    for rows in filter(None, [score_table(result), level_table(result), period_table(result)]):
        print_table(rows)
    verdicts = rival_verdict(result, job.config["name"]), alerts_verdict(scores.get("alerts"))
    for line in filter(None, [*verdicts, *weather_caveats(result)]):
        print(line)


def _as_the_job_runs(job: CommandRun) -> tuple[Config, Path] | None:
    """The config with the job's timing, and the job's folder. None if it has not run, or `data.*` keys are typed."""
    if job.config["job"] is None or any(key_of(override).startswith("data.") for override in job.typed):
        return None
    # The command line's `out` is where the backtest writes. The store is where the file alone puts it.
    for folder in (job.out, job_folder(composed([f"job={job.config['job']}"], job.config_dirs))):
        if config := with_the_jobs_timing(job.config, folder):
            return config, folder
    return None
