"""`koopcast backtest`."""

import json

from koopcast.cli.job import Job
from koopcast.errors import KoopcastError
from koopcast.evaluation.backtest import backtest
from koopcast.files import write_text
from koopcast.forecaster import Forecaster
from koopcast.report.backtest import write_backtest_report
from koopcast.report.page import number
from koopcast.tables import write_table


def run(job: Job) -> float | None:
    if job.config["checkpoint"] is not None:
        raise KoopcastError("A backtest fits its own model, so that none has seen its origins. Leave out checkpoint=.")
    forecaster = Forecaster._from_config(job.config)
    result = backtest(forecaster, job.read(), **job.config["backtest"], log_dir=job.out / "tensorboard")
    write_table(job.out / "forecasts.csv", result._table(as_text=True))
    write_text(job.out / "metrics.json", json.dumps(result.metrics, indent=1))
    cleaned = job.write_changes(result._load, result._changes)
    write_backtest_report(job.out / "report.html", result, forecaster._name, [*result._load.notes, cleaned])

    print(
        f"Backtested {forecaster._name} from {result.metrics['origins']} origins in {result.metrics['seconds']:.0f} s."
    )
    print(f"  {'leads':<8}{'WAPE':>8}{'CRPS':>8}{'in 80% band':>13}{'last week repeated':>20}")
    for leads, scores in result.metrics["leads"].items():
        wape, crps, naive = (number(scores[name], "{:.2f}%") for name in ("wape", "crps", "wape_last_week"))
        print(f"  {leads:<8}{wape:>8}{crps:>8}{number(scores['coverage'], '{:.0f}%'):>13}{naive:>20}")
    job.wrote("forecasts.csv", "metrics.json", "report.html", "tensorboard")
    return result.metrics["wape"]
