"""`koopcast backtest`."""

import json
from functools import partial

from koopcast.cli.command_run import CommandRun, print_table
from koopcast.errors import warn
from koopcast.evaluation.backtest import evaluate
from koopcast.evaluation.origins import backtest_need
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
    result = evaluate(job.config, job.read(weather_need=partial(backtest_need, job.config)), job.workspace)
    scores = result.metrics
    job.write_table("forecasts.csv", result.table(as_text=True))
    write_text(job.out / "metrics.json", json.dumps(scores, indent=1))
    notes = [*result.load.notes, job.write_changes(result.load, result.changes), *job.write_status(result.status)]
    write_backtest_report(job.out / "report.html", result, notes)
    print(f"Backtested {job.config['name']} from {scores['origins']} origins in {scores['seconds']:.0f} s.")
    for rows in filter(None, [score_table(result), level_table(result), period_table(result)]):
        print_table(rows)
    for line in filter(None, [rival_verdict(result), *weather_caveats(result)]):
        print(line)
    warn(*result.warnings)
    job.finish("forecasts.csv", "metrics.json", "report.html", "tensorboard")
    return scores["wape"]
