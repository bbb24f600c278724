"""Scores the forecasts that a job has issued, as a backtest scores its own."""

import json
import time
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from koopcast.aggregation.tree.nodes import with_nodes
from koopcast.config import Config
from koopcast.data.forecast_request import issue_instant
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.evaluation.live import LiveEvaluation, with_stamps
from koopcast.evaluation.result import load_to_score
from koopcast.job.causes import texts_of
from koopcast.job.intake.intake import Intake
from koopcast.job.recorded import Runs
from koopcast.job.settings import JobSettings
from koopcast.job.store.files import seconds_of
from koopcast.job.store.store import Store
from koopcast.report.live import write_live_report
from koopcast.runtime.files import write_text
from koopcast.runtime.locks import locked
from koopcast.runtime.tables import in_format, write_table
from koopcast.scoring.past_forecasts import PastForecasts

_DAMAGED = "The record in {} is damaged. Restore it from a copy."


class NothingToScoreError(KoopcastError):
    pass


def score_in_one_process(config: Config, store: Store) -> LiveEvaluation:
    began, runs = time.perf_counter(), recorded_runs(store, JobSettings.of(config).scored_span)
    intake = Intake(config, store, "whole")  # the sources may have actuals that no run has taken in yet
    intake.take_readings(lambda load: actuals_until(config, load))
    intake.take_rival()
    result = evaluation_of_record(config, store, intake.load, with_stamps(runs, intake.load.places[0]))
    result = replace(result, seconds=time.perf_counter() - began, warnings=[*texts_of(intake.causes), *left_out(store)])
    with locked_for_scores(folder := store.out / "score"):
        write_text(folder / "metrics.json", json.dumps(result.metrics, indent=1))
        write_table(folder / in_format("forecasts.csv", config["format"]), result.table(as_text=True))
        write_live_report(folder / "report.html", result, list(dict.fromkeys(intake.notes)))
    warn(*result.warnings)
    return result


def locked_for_scores(folder: Path) -> AbstractContextManager[None]:
    return locked(folder / ".running", f"Another run is writing to {folder}. Wait for it.")


def left_out(store: Store) -> list[str]:
    return [f"{path} is damaged, and is left out." for path in sorted(store.damaged)]


def recorded_runs(store: Store, span: pd.Timedelta | None) -> pd.DataFrame:
    """The record's table `runs`, over the last `span`, or all of it."""
    if not store.has_data or (newest := store.record.newest()) is None:
        raise KoopcastError(f"No forecast has been issued in {store.out}. Run koopcast run first.")
    issues = store.record.issues(None if span is None else newest - int(span.total_seconds()))
    if (runs := store.record.read("runs", issues)) is None:
        raise KoopcastError(_DAMAGED.format(store.folder))
    return runs


def actuals_until(config: Config, load: LoadData) -> pd.Timestamp:
    return load.instant(load.known_steps) if config["issued"] is None else issue_instant(config["issued"], load)


def evaluation_of_record(config: Config, store: Store, load: LoadData, table: pd.DataFrame) -> LiveEvaluation:
    """Sets the store's forecasts beside the actual `load`. `table` has their runs, from `with_stamps`."""
    record = store.record
    if (forecasts := record.read("forecasts", seconds_of(table["issued"]).tolist())) is None:
        raise NothingToScoreError(_DAMAGED.format(store.folder))
    scored, changes = load_to_score(config, with_nodes(load))
    times = seconds_of(forecasts["timestamp"])
    has_actuals = table["issued"].isin(forecasts["issued"][(times >= scored.steps.first) & (times < scored.steps.stop)])
    if not has_actuals.any():
        raise NothingToScoreError(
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
        seconds=0,
        runs=runs.table,
    )
