"""Forecasts from many past origins, each seeing only what came before it."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config, limits
from koopcast.config.durations import Duration
from koopcast.data.cleaning import cleaner
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import interpolated
from koopcast.errors import KoopcastError, warn
from koopcast.evaluation.origins import planned_origins
from koopcast.evaluation.result import DECILES, Evaluation
from koopcast.forecasting.catching_up import caught_up, memories, with_memories
from koopcast.forecasting.fitted_model import FittedModel
from koopcast.forecasting.forecaster import Forecaster
from koopcast.forecasting.history import prepare_history
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.forecasting.peaks import summarise_paths
from koopcast.models.learning_predictor import Memory
from koopcast.runtime.engines import in_this_process, running_on
from koopcast.runtime.workspace import Serialised, Workspace


class Backtest:
    """What `koopcast.backtest` returns."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of `metrics.json`: scores over all leads, by lead range, and by series."""
        return self._evaluation.metrics

    def to_frame(self) -> pd.DataFrame:
        """A long table: `series, origin, lead, timestamp, actual, forecast`, and the quantiles."""
        return self._evaluation.table(as_text=False)


def backtest(
    forecaster: Forecaster,
    load: LoadData | pd.DataFrame,
    *,
    start: str | pd.Timestamp | None = None,
    stride: Duration | None = None,
    origins: int | None = None,
    refit: bool = False,
    log_dir: str | Path | None = None,
) -> Backtest:
    """Scores forecasts from past origins. Each sees only the load before it.

    Parameters
    ----------
    forecaster : Forecaster
        Its settings are used for a fresh fit. It need not be fitted, and is not changed.
    load : LoadData or DataFrame
        At least 14 days, and a horizon after that.
    start : str or Timestamp, default=None
        The first forecast's first timestamp; local, if it has no offset. None to end with the data.
    stride : duration, "spread" or "month_end", default=None
        The gap between origins; or spaced evenly to the data's end; or the last horizon of each month. None for the
        horizon plus five hours, so that the origin's hour rotates.
    origins : int, default=None
        How many. None for all that fit after `start`, or without it for up to 12.
    refit : bool, default=False
        Whether to fit again at each origin, and not only before the first.
    log_dir : str or Path, default=None
        Where to write a TensorBoard log of the first fit. None for no log.

    Returns
    -------
    Backtest
        Its `metrics` is a dict like ``metrics.json``, and its `to_frame()` a table like ``forecasts.csv``.
    """
    plan = {"start": start, "stride": stride, "origins": origins, "refit": refit}
    config, workspace = forecaster._settings_to_fit(), Workspace(None if log_dir is None else Path(log_dir))
    given = {key: value for key, value in plan.items() if value is not None and value is not False}
    config = config | {"backtest": config["backtest"] | given}
    limits.check_counts(config)
    evaluation = evaluate(config, forecaster._load_to_fit(load), workspace)
    warn(*evaluation.warnings)
    return Backtest(evaluation)


def evaluate(config: Config, load: LoadData, workspace: Workspace, rows: np.ndarray | None = None) -> Evaluation:
    """At the given rows of `load`, or at those that the config plans."""
    from koopcast.forecasting.fitting.panel import fit_panel

    if not isinstance(refit := config["backtest"]["refit"], bool):
        raise KoopcastError(f"backtest.refit must be true or false, not {refit!r}.")
    began, workspace = time.perf_counter(), workspace.for_run(config, load.digest())
    load = replace(load, covariates=interpolated(load.covariates, keep_ends=True))
    rows = planned_origins(config, load) if rows is None else rows
    with running_on(config["engine"]):
        history = None if refit else prepare_history(config, load.rows(0, rows[0]))
        fitted = fit_panel(config, history, workspace) if history else None
        pieces = _origins(rows, load, fitted, workspace)
        results = list(workspace.each("Origins", _at_origin, pieces, len(rows), config, load, fitted))
    arrays = {
        name: np.stack([result.tensors.pop(name).numpy() for result in results], axis=1)
        for name in list(results[0].tensors)
    }

    quantiles = arrays.pop("quantiles")
    scored, unscored = cleaner.for_scoring(config["cleaning"])(load.rows(0, load.known_steps))
    in_span = unscored["timestamp"].between(load.instant(rows[0]), load.instant(rows[-1] + quantiles.shape[2] - 1))
    at_origins = pd.DataFrame([row for result in results for row in result.facts["changes"]], columns=unscored.columns)
    at_origins["timestamp"] = load.timestamps[:0].append(
        pd.DatetimeIndex([load.instant(row) for row in at_origins["timestamp"]], tz=load.start.tz)
    )
    status = [
        [load.label(row), *one] for row, result in zip(rows, results, strict=True) for one in result.facts["status"]
    ]
    return Evaluation(
        load=scored,
        changes=cleaner.merged([unscored[in_span], at_origins, *([history.changes] if history else [])]),
        status=pd.DataFrame(status, columns=["origin", "series", "status", "model", "reason"]),
        past_forecasts=PastForecasts.of(scored, rows, quantiles[..., _levels(config).index(0.5)]),
        quantiles=quantiles,
        days=arrays["days"],
        total=arrays["total"][0] if "total" in arrays else None,
        in_total=arrays["in_total"] > 0 if "total" in arrays else None,
        warnings=list(dict.fromkeys(warning for result in results for warning in result.facts["warnings"])),
        levels=_levels(config),
        config=config,
        seconds=time.perf_counter() - began,
    )


class _Origin(NamedTuple):
    row: int
    workspace: Workspace
    memories: list[Memory | None]  # what the model has learned by then


def _origins(rows: np.ndarray, load: LoadData, fitted: FittedModel | None, workspace: Workspace) -> Iterator[_Origin]:
    """The rows rise. The model learns from one to the next here, so that the forecasts can be made in any order."""
    for at, row in enumerate(rows.tolist()):
        fitted = fitted and caught_up(fitted, load, row)
        yield _Origin(row, workspace.within(f"origin-{at}", logs=at == 0), memories(fitted) if fitted else [])


def _at_origin(piece: _Origin, config: Config, load: LoadData, fitted: FittedModel | None) -> Serialised:
    from koopcast.forecasting.fitting.panel import fit_panel

    origin, changes = piece.row, []
    if fitted is None:
        history = prepare_history(config, load.rows(0, origin))
        fitted = fit_panel(in_this_process(config), history, piece.workspace)
        changes.append(history.changes)
    else:
        fitted = with_memories(fitted, piece.memories)
    distribution = fitted.forecast(load, origin)
    changed, status = cleaner.merged([distribution.changes, *changes]), distribution.status
    ahead = summarise_paths(distribution, None)
    facts = {
        "changes": changed.assign(timestamp=(changed["timestamp"] - load.start) // load.step).to_numpy().tolist(),
        "status": status[status["status"] != "ok"].to_numpy().tolist(),
        "warnings": [
            *fitted.warnings,
            *distribution.warnings,
            *ahead.contents.warnings,
        ],
    }
    arrays = {"quantiles": distribution.quantiles(_levels(config)), "days": ahead.days}
    if len(load.series) > 1:
        band = np.full((fitted.task.horizon, 2), np.nan)
        if ahead.total is not None:
            band = ahead.total[:, [ahead.levels.index(0.1), ahead.levels.index(0.9)]]
        arrays |= {"total": band[None], "in_total": ahead.contents.included}
    return Serialised(facts, {name: torch.from_numpy(array).float().contiguous() for name, array in arrays.items()})


def _levels(config: Config) -> list[float]:
    return sorted({*config["quantiles"], *DECILES})
