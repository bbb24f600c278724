"""Scores the forecasts that a job has issued, as a backtest scores its own."""

import json
import time
from pathlib import Path

import pandas as pd

from koopcast.aggregation.tree.nodes import with_nodes
from koopcast.config import Config
from koopcast.data.forecast_request import issue_instant
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.evaluation.live import LiveEvaluation
from koopcast.evaluation.result import load_to_score
from koopcast.job.causes import texts_of
from koopcast.job.intake.intake import Intake
from koopcast.job.recorded import Runs
from koopcast.job.store.files import seconds_of
from koopcast.job.store.store import Store
from koopcast.report.live import write_live_report
from koopcast.runtime.files import write_text
from koopcast.runtime.locks import locked
from koopcast.runtime.tables import in_format, write_table
from koopcast.scoring.past_forecasts import PastForecasts


def score_job(config: Config, out: Path) -> LiveEvaluation:
    """Scores the record, and writes `out/score`. It changes nothing in the store, so a run may go on beside it."""
    began, store = time.perf_counter(), Store(out)
    if store.description is None or (newest := store.record.newest()) is None:
        raise KoopcastError(f"No forecast has been issued in {out}. Run koopcast run first.")
    intake = Intake(config, store, is_whole=True)  # the sources may have actuals that no run has taken in yet
    intake.take_readings(lambda load: _until(config, load))
    intake.take_rival()
    span = intake.settings.scored_span
    issues = store.record.issues(None if span is None else newest - int(span.total_seconds()))
    result = _evaluation(config, store, intake.load, issues, began)
    damaged = [f"{path} is damaged, and is left out." for path in sorted(store.damaged)]
    result.warnings.extend([*texts_of(intake.causes), *damaged])
    folder = out / "score"
    with locked(folder / ".running", f"Another run is writing to {folder}. Wait for it."):
        write_text(folder / "metrics.json", json.dumps(result.metrics, indent=1))
        write_table(folder / in_format("forecasts.csv", config["format"]), result.table(as_text=True))
        write_live_report(folder / "report.html", result, list(dict.fromkeys(intake.notes)))
    warn(*result.warnings)
    return result


def _until(config: Config, load: LoadData) -> pd.Timestamp:
    """Readings count as actuals up to this time."""
    return load.instant(load.known_steps) if config["issued"] is None else issue_instant(config["issued"], load)


def _evaluation(config: Config, store: Store, load: LoadData, issues: list[int], began: float) -> LiveEvaluation:
    record = store.record
    table, forecasts = record.read("runs", issues), record.read("forecasts", issues)
    if table is None or forecasts is None:
        raise KoopcastError(f"The record in {store.folder} is damaged. Restore it from a copy.")
    scored, changes = load_to_score(config, with_nodes(load))
    times = seconds_of(forecasts["timestamp"])
    has_actuals = table["issued"].isin(forecasts["issued"][(times >= scored.steps.first) & (times < scored.steps.stop)])
    if not has_actuals.any():
        raise KoopcastError(
            f"None of the {len(table):,} issued forecast(s) has actuals yet: the readings end at "
            f"{load.label(load.known_steps)}. Score them later."
        )
    # Readings that the store no longer keeps become gaps, so that every origin is a row.
    first = min(int(seconds_of(table["origin"][has_actuals]).min() - scored.steps.first) // scored.steps.length, 0)
    scored = scored.rows(first, scored.steps.size)
    runs = Runs(table[has_actuals], forecasts, scored)
    issues = seconds_of(runs.table["issued"]).tolist()
    levels = sorted(float(name[1:]) for name in forecasts if name.startswith("q0."))
    peaks, status, is_panel = record.read("peaks", issues), record.read("status", issues), len(scored.series) > 1
    periods = [period for period in config["periods"] or () if peaks is not None and (peaks["period"] == period).any()]
    return LiveEvaluation(
        load=scored,
        changes=changes,
        past_forecasts=PastForecasts.of(scored, runs.origins, runs.values(["forecast"])[..., 0]),
        issues=pd.DatetimeIndex(runs.table["issued"]),
        quantiles=runs.values([f"q{level:g}" for level in levels]),
        days=runs.stretches(peaks),
        periods={period: runs.stretches(peaks, period) for period in periods},
        total=runs.total_band(record.read("totals", issues)) if is_panel else None,
        in_total=runs.in_total(status) if is_panel else None,
        warnings=[],
        levels=levels,
        config=config | {"quantiles": [level for level in config["quantiles"] if level in levels]},
        status=pd.DataFrame() if status is None else status,
        seconds=time.perf_counter() - began,
        runs=runs.table,
    )
