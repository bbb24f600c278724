"""Forecasts from many past origins, each seeing only what came before it."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config, limits
from koopcast.config.durations import Duration
from koopcast.data.cleaning import cleaner
from koopcast.data.load_data import LoadData
from koopcast.data.reading.inputs import as_load
from koopcast.data.scaling import interpolated
from koopcast.errors import KoopcastError, warn
from koopcast.evaluation.origins import planned_origins
from koopcast.evaluation.result import DECILES, Evaluation
from koopcast.forecasting.fitted_model import Fleet
from koopcast.forecasting.forecaster import Forecaster
from koopcast.forecasting.past_forecasts import Track
from koopcast.forecasting.peaks import outlook
from koopcast.runtime.engines import running_on
from koopcast.runtime.workspace import Packed, Workspace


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
    """Fits a fresh copy of `forecaster` before the first origin, or before each one with `refit`."""
    plan = {"start": start, "stride": stride, "origins": origins, "refit": refit}
    config, workspace = forecaster._settings_to_fit(), Workspace(None if log_dir is None else Path(log_dir))
    given = {key: value for key, value in plan.items() if value is not None and value is not False}
    config = config | {"backtest": config["backtest"] | given}
    limits.check_counts(config)
    evaluation = evaluate(config, as_load(load, config["data"]), workspace)
    warn(*evaluation.warnings)
    return Backtest(evaluation)


def evaluate(config: Config, load: LoadData, workspace: Workspace, rows: np.ndarray | None = None) -> Evaluation:
    """At the given rows of `load`, or at those that the config plans."""
    from koopcast.forecasting.fitting.panel import fit_fleet

    if not isinstance(refit := config["backtest"]["refit"], bool):
        raise KoopcastError(f"backtest.refit must be true or false, not {refit!r}.")
    began, workspace = time.perf_counter(), workspace.for_run(config, load.digest())
    load = replace(load, covariates=interpolated(load.covariates, keep_ends=True))
    rows = planned_origins(config, load) if rows is None else rows
    pieces = [(row, workspace.within(f"origin-{at}", logs=at == 0)) for at, row in enumerate(rows.tolist())]
    with running_on(config["engine"]):
        fleet, changes = (None, []) if refit else fit_fleet(config, load.rows(0, rows[0]), workspace)
        results = list(workspace.each("Origins", _at_origin, pieces, config, load, fleet))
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
        changes=cleaner.merged([unscored[in_span], at_origins, *([] if refit else [changes])]),
        status=pd.DataFrame(status, columns=["origin", "series", "status", "model", "reason"]),
        track=Track.of(scored, rows, quantiles[..., _levels(config).index(0.5)]),
        quantiles=quantiles,
        days=arrays["days"],
        total=arrays["total"][0] if "total" in arrays else None,
        in_total=arrays["in_total"] > 0 if "total" in arrays else None,
        warnings=list(dict.fromkeys(warning for result in results for warning in result.facts["warnings"])),
        levels=_levels(config),
        config=config,
        seconds=time.perf_counter() - began,
    )


def _at_origin(piece: tuple[int, Workspace], config: Config, load: LoadData, fleet: Fleet | None) -> Packed:
    from koopcast.forecasting.fitting.panel import fit_fleet

    (origin, workspace), changes = piece, []
    if fleet is None:
        fleet, changed = fit_fleet(
            config | {"engine": config["engine"] | {"kind": "local"}}, load.rows(0, origin), workspace
        )
        changes.append(changed)
    distribution = fleet.forecast(load, origin)
    changed, status = cleaner.merged([distribution.changes, *changes]), distribution.status
    ahead = outlook(distribution, None)
    facts = {
        "changes": changed.assign(timestamp=(changed["timestamp"] - load.start) // load.step).to_numpy().tolist(),
        "status": status[status["status"] != "ok"].to_numpy().tolist(),
        "warnings": [
            *fleet.warnings,
            *distribution.warnings,
            *ahead.contents.warnings,
        ],
    }
    arrays = {"quantiles": distribution.quantiles(_levels(config)), "days": ahead.days}
    if len(load.series) > 1:
        band = np.full((fleet.task.horizon, 2), np.nan)
        if ahead.total is not None:
            band = ahead.total[:, [ahead.levels.index(0.1), ahead.levels.index(0.9)]]
        arrays |= {"total": band[None], "in_total": ahead.contents.included}
    return Packed(facts, {name: torch.from_numpy(array).float().contiguous() for name, array in arrays.items()})


def _levels(config: Config) -> list[float]:
    return sorted({*config["quantiles"], *DECILES})
