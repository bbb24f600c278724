"""Sends the scores of a job's forecasts to its logger, one point for each day, as their actuals come."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.errors import KoopcastError
from koopcast.job.store.files import seconds_of, write_json
from koopcast.job.store.store import Store
from koopcast.monitoring.drift import RecentForecasts
from koopcast.runtime.tables import write_table
from koopcast.runtime.workspace import Workspace, log_folder, logs_to_mlflow
from koopcast.scoring import metrics

_STATE = "log.json"
_MOST_DAYS_SCORED = 7  # of one forecast, so that a long horizon's score need not wait for its end

Points = dict[int, dict[str, float]]  # by time of issue, in seconds from 1970


@dataclass(frozen=True)
class _LogState:
    first_issue: int  # steps count the days from this time
    last_step: int = -1
    run_id: str | None = None  # MLflow's, so that every point goes to one run


def log_scores(config: Config, store: Store, recent: RecentForecasts, runs: pd.DataFrame) -> None:
    """`runs` has a row for each of the `recent` forecasts."""
    if not config["logger"] or not (points := _finished_scores(recent, runs)):
        return
    state = store.read_state(_STATE, _LogState) or _LogState(min(points))
    steps = {round((issued - state.first_issue) / 86400): issued for issued in points}
    if not (steps := {step: issued for step, issued in steps.items() if step > state.last_step}):
        return
    folder, target, run_id = log_folder(store.out, config) / "live", config["logger"]["_target_"], state.run_id
    # Lightning's loggers take seconds to import, and its CSV logger starts its file afresh in each process.
    if target.endswith(".TensorBoardLogger"):
        _to_tensorboard(folder, steps, points)
    elif target.endswith(".CSVLogger"):
        _to_csv(folder / "metrics.csv", steps, points)
    else:
        run_id = _to_lightning_logger(config, folder.parent, steps, points, run_id)
    write_json(store.folder / _STATE, asdict(_LogState(state.first_issue, max(steps), run_id)))


def _finished_scores(recent: RecentForecasts, runs: pd.DataFrame) -> Points:
    past, points = recent.past_forecasts, {}
    for at, (issued, degraded) in enumerate(zip(seconds_of(runs["issued"]).tolist(), runs["degraded"], strict=True)):
        leads = np.flatnonzero(~np.isnan(past.forecast[:, at]).all(axis=0))[: _MOST_DAYS_SCORED * past.load.day]
        if len(leads) and past.origins[at] + leads[-1] < past.load.known_steps:
            low, forecast, high = np.moveaxis(recent.fan[:, at, leads], -1, 0)
            scores = metrics.main_scores(forecast, low, high, past.naive[:, at, leads], past.actual[:, at, leads])
            means = {f"live/{name}": metrics.mean(values) for name, values in scores.items()}
            points[issued] = {name: mean for name, mean in means.items() if np.isfinite(mean)} | {
                "live/degraded": float(degraded)
            }
    return points


def _to_tensorboard(folder: Path, steps: dict[int, int], points: Points) -> None:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.summary.writer.record_writer import RecordWriter

    folder.mkdir(parents=True, exist_ok=True)
    # One file grows for as long as the job lives. TensorBoard would otherwise have to open a file for each day.
    with (folder / "events.out.tfevents.live").open("ab") as stream:
        writer = RecordWriter(stream)
        if not stream.tell():
            writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        for step, issued in steps.items():
            values = [Summary.Value(tag=name, simple_value=value) for name, value in points[issued].items()]
            writer.write(Event(wall_time=issued, step=step, summary=Summary(value=values)).SerializeToString())


def _to_csv(file: Path, steps: dict[int, int], points: Points) -> None:
    rows = [
        {"step": step, "issued": f"{pd.Timestamp(issued, unit='s').isoformat()}", **points[issued]}
        for step, issued in steps.items()
    ]
    table = pd.concat([*([pd.read_csv(file)] if file.exists() else []), pd.DataFrame(rows)], ignore_index=True)
    write_table(file, table.drop_duplicates("step"))


def _to_lightning_logger(
    config: Config, folder: Path, steps: dict[int, int], points: Points, run_id: str | None
) -> str | None:
    from koopcast.fitting.logs import build_logger

    settings = config["logger"] | ({"run_name": "live", "run_id": run_id} if logs_to_mlflow(config) else {})
    try:
        logger = build_logger(config | {"logger": settings}, Workspace(folder))
    except KoopcastError as error:
        if run_id is None or "not found" not in str(error):
            raise
        return _to_lightning_logger(config, folder, steps, points, None)  # the run was deleted, or is in another store
    assert logger is not None
    for step, issued in steps.items():
        logger.log_metrics(points[issued], step=step)
    logger.finalize("success")
    return getattr(logger, "run_id", None)
