"""`koopcast score`."""

from koopcast.cli.command_run import CommandRun, print_table
from koopcast.job.scoring import score_job
from koopcast.report.alerts import alerts_verdict
from koopcast.report.backtest import level_table, period_table, rival_verdict, score_table
from koopcast.report.live import health_table, live_subtitle
from koopcast.runtime.tables import in_format


def run(job: CommandRun) -> None:
    result = score_job(job.config, job.out)
    print(f"Scored {live_subtitle(result)}")
    for rows in filter(None, [score_table(result), health_table(result), level_table(result), period_table(result)]):
        print_table(rows)
    for verdict in filter(
        None, [rival_verdict(result, job.config["name"]), alerts_verdict(result.metrics.get("alerts"))]
    ):
        print(verdict)
    table = in_format("forecasts.csv", job.config["format"])
    print(f"Wrote {table}, metrics.json, report.html in {job.out / 'score'}")
