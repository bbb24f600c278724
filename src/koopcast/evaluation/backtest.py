"""Forecasts from many past origins, each seeing only what came before it."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.peaks import PathSummary, summarise_paths
from koopcast.aggregation.tree.nodes import summed_up, with_nodes, without_rests
from koopcast.config import Config, limits
from koopcast.config.durations import Duration
from koopcast.data.cleaning import cleaner
from koopcast.data.forecast_request import ForecastRequest, ForecastWindow
from koopcast.data.gaps import interpolated
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import warn
from koopcast.evaluation.origins import backtest_need, between_refits, planned_forecasts
from koopcast.evaluation.result import DECILES, Evaluation
from koopcast.evaluation.routine import is_routine
from koopcast.fitting.history import FitHistory, prepare_history
from koopcast.forecaster.forecaster import Forecaster
from koopcast.models.learning_predictor import LEARNING_INTERVAL_DAYS, OnlineState
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.forecast_inputs import ForecastInputs
from koopcast.prediction.online_learning import caught_up, learned_until, online_states, with_online_states
from koopcast.reading.fetched_weather import with_earlier_runs
from koopcast.runtime.engines import in_this_process, running_on
from koopcast.runtime.workspace import Serialised, Workspace
from koopcast.scoring.past_forecasts import PastForecasts

_WINDOWS_IN_A_BATCH = 64  # series times origins; more are no faster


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
    refit: bool | Duration = False,
    issue_time: str | None = None,
    delay: Duration | None = None,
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
        The first forecast's first timestamp; local, if it has no offset. None to end with the data. In a daily
        routine, which `days`, `issue_time` or `delay` asks for, it is the first day forecast.
    stride : duration, "spread" or "month_end", default=None
        The gap between origins; or spaced evenly to the data's end; or the last horizon of each month. None for the
        horizon plus five hours, so that the origin's hour rotates; or in a routine, for one local day.
    origins : int, default=None
        How many. None for all that fit after `start`, or without it for up to 12; in a routine, for the last third
        of the data, up to a year.
    refit : bool or duration, default=False
        Whether to fit again at each origin, and not only before the first; or how often, as in ``"7d"``.
    issue_time : str, default=None
        The local time of each day's forecast, as in ``"09:00"``. None for midnight.
    delay : duration, default=None
        How old the newest reading is then. None for no delay.
    log_dir : str or Path, default=None
        Where to write a TensorBoard log of the first fit. None for no log.

    Returns
    -------
    Backtest
        Its `metrics` is a dict like ``metrics.json``, and its `to_frame()` a table like ``forecasts.csv``.
    """
    plan = {
        "start": start,
        "stride": stride,
        "origins": origins,
        "refit": refit,
        "issue_time": issue_time,
        "delay": delay,
    }
    config, workspace = forecaster._settings_to_fit(), Workspace(None if log_dir is None else Path(log_dir))
    given = {key: value for key, value in plan.items() if value is not None and value is not False}
    config = config | {"backtest": config["backtest"] | given}
    limits.check_counts(config)
    load = with_earlier_runs(forecaster._load_to_fit(load), partial(backtest_need, config))
    evaluation = evaluate(config, load, workspace)
    warn(*evaluation.warnings)
    return Backtest(evaluation)


def evaluate(config: Config, load: LoadData, workspace: Workspace, rows: np.ndarray | None = None) -> Evaluation:
    """From the given rows of `load`, or as the config plans."""
    began, workspace = time.perf_counter(), workspace.for_run(config, load.digest())
    if load.tree:
        load = with_nodes(load, planned_forecasts(config, load, rows)[0].origin)
    forecasts, config = planned_forecasts(config, load, rows), config | {"issued": None}
    refitted = between_refits(config, load, forecasts)
    ahead = _covariates_ahead(load)
    with running_on(config["engine"]):
        fitted, history = (None, None) if refitted else _fit_for(forecasts, config, load, workspace)
        groups = _batches(forecasts, fitted, load) if fitted else refitted or []
        pieces = _pieces(groups, load, fitted, workspace)
        label = "Origins" if len(groups) == len(forecasts) else "Groups of origins"
        results = list(workspace.each(label, _forecast_piece, pieces, len(groups), config, load, ahead, fitted))
    arrays = {
        name: _joined([result.tensors.pop(name).numpy() for result in results]) for name in list(results[0].tensors)
    }
    quantiles, rows = arrays.pop("quantiles"), np.array([one.origin for one in forecasts])
    scored, unscored = cleaner.for_scoring(config["cleaning"])(load.rows(0, load.known_steps))
    scored = without_rests(summed_up(scored, strictly=True))
    in_span = unscored["timestamp"].between(load.instant(rows[0]), load.instant(rows[-1] + quantiles.shape[2] - 1))
    facts = {name: [row for result in results for row in result.facts[name]] for name in results[0].facts}
    at_origins = pd.DataFrame(facts["changes"], columns=unscored.columns)
    at_origins["timestamp"] = load.timestamps[at_origins["timestamp"].to_numpy(dtype=int)]
    result = Evaluation(
        load=scored,
        changes=cleaner.merged([unscored[in_span], at_origins, *([history.changes] if history else [])]),
        status=pd.DataFrame(facts["status"], columns=["origin", "series", "status", "model", "reason"]),
        past_forecasts=PastForecasts.of(scored, rows, arrays.get("points", quantiles[..., _levels(config).index(0.5)])),
        issues=pd.DatetimeIndex([one.issue for one in forecasts]) if is_routine(config) else None,
        quantiles=quantiles,
        days=arrays["days"],
        periods={period: arrays[f"of each {period}"] for period in config["periods"] or ()},
        total=arrays["total"][0] if "total" in arrays else None,
        in_total=arrays["in_total"][..., 0] > 0 if "total" in arrays else None,
        warnings=list(dict.fromkeys([*(fitted.warnings if fitted else ()), *facts["warnings"]])),
        levels=_levels(config),
        config=config,
        seconds=time.perf_counter() - began,
    )
    if result.rival is not None and np.isnan(result.rival).all():
        result.warnings.append(
            f"{result.rival_name!r} has no value for any step that was forecast, so it has no score."
        )
    if short := facts["without_weather"]:
        result.warnings.append(
            f"The weather ran out in {len(short)} of the {len(forecasts)} forecasts, first in that from "
            f"{load.label(short[0])}. "
            "From there on they took it to return to normal."
        )
    return result


class _Piece(NamedTuple):
    forecasts: list[ForecastWindow]
    workspace: Workspace
    online_states: list[OnlineState | None]  # what the model has learned by the first, unless it is to be fitted again


def _pieces(
    groups: list[list[ForecastWindow]], load: LoadData, fitted: FittedModel | None, workspace: Workspace
) -> Iterator[_Piece]:
    """The model learns from one to the next here, so that the pieces can be done in any order."""
    for at, group in enumerate(groups):
        fitted = fitted and caught_up(fitted, load, group[0].origin)
        yield _Piece(group, workspace.within(f"origin-{at}", logs=at == 0), online_states(fitted) if fitted else [])


def _batches(forecasts: list[ForecastWindow], fitted: FittedModel, load: LoadData) -> list[list[ForecastWindow]]:
    """Forecasts between the same two lessons, which a model of a few series makes faster together."""
    if (learned := learned_until(fitted, load)) is None:
        return [[one] for one in forecasts]
    weeks = (
        list(week)
        for _, week in groupby(forecasts, lambda one: (one.origin - learned) // (LEARNING_INTERVAL_DAYS * load.day))
    )
    size = max(_WINDOWS_IN_A_BATCH // len(load.series), 1)
    return [week[first : first + size] for week in weeks for first in range(0, len(week), size)]


def _fit_for(
    forecasts: list[ForecastWindow], config: Config, load: LoadData, workspace: Workspace
) -> tuple[FittedModel, FitHistory]:
    """As `train` would fit before the first, and with a horizon that serves them all."""
    from koopcast.fitting.panel import fit_panel

    history = prepare_history(config, load.rows(0, forecasts[0].origin))
    furthest = max(forecasts, key=lambda one: one.horizon)
    horizon = ForecastRequest.of(config, load.step).horizon_to_fit(furthest, history.load)
    return fit_panel(config, replace(history, task=replace(history.task, horizon=horizon)), workspace), history


def _forecast_piece(
    piece: _Piece, config: Config, load: LoadData, ahead: np.ndarray, fitted: FittedModel | None
) -> Serialised:
    changes, exceptions, warnings, each, without_weather = [], [], [], [], []
    if fitted is None:
        fitted, history = _fit_for(piece.forecasts, in_this_process(config), load, piece.workspace)
        changes, warnings = [history.changes], list(fitted.warnings)
    else:
        fitted = with_online_states(fitted, piece.online_states)
    for batch in _batches(piece.forecasts, fitted, load):
        fitted = caught_up(fitted, load, batch[0].origin)
        for forecast in fitted.forecasts([_inputs(fitted, load, ahead, one) for one in batch]):
            summary, origin = summarise_paths(forecast, None, config["periods"] or ()), forecast.window.origin
            changes.append(forecast.changes)
            exceptions += [[load.label(origin), *row] for row in forecast.status.to_numpy()[:, :4] if row[1] != "ok"]
            warnings += [*forecast.warnings, *summary.contents.warnings]
            without_weather += [] if forecast.weather_scenarios.runs_out is None else [origin]
            each.append(_arrays(forecast, summary))
    rows = [
        [series, (instant - load.start) // load.step, *rest]
        for table in changes
        for series, instant, *rest in (table.itertuples(index=False) if len(table) else ())
    ]
    arrays = {name: torch.from_numpy(_joined([one[name][:, None] for one in each])) for name in each[0]}
    return Serialised(
        {"changes": rows, "status": exceptions, "warnings": warnings, "without_weather": without_weather}, arrays
    )


def _covariates_ahead(load: LoadData) -> np.ndarray:
    """The table's own, with no gaps, which a forecast of them would not have had. The weather fills in its own."""
    weather = load.weather
    from_weather = np.isin(load.covariate_names, weather.variables if weather else ())
    own = np.nan if weather and weather.is_as_issued else load.covariates
    return np.where(from_weather, own, interpolated(load.covariates, keep_ends=True))


def _inputs(fitted: FittedModel, load: LoadData, ahead: np.ndarray, wanted: ForecastWindow) -> ForecastInputs:
    first, stop = wanted.origin - fitted.context, wanted.origin + fitted.task.horizon
    span, later = load.rows(first, stop), replace(load, covariates=ahead).rows(wanted.origin, stop).covariates
    span = replace(span, covariates=np.concatenate([span.covariates[:, : fitted.context], later], axis=1))
    return fitted.inputs(span, wanted._replace(origin=fitted.context))._replace(window=wanted)


def _arrays(forecast: Distribution, summary: PathSummary) -> dict[str, np.ndarray]:
    arrays = {"quantiles": forecast.wanted_quantiles(_levels(forecast.config)), "days": summary.days}
    arrays |= {f"of each {period}": values for period, values in summary.periods.items()}
    arrays |= {} if forecast.reconciled is None else {"points": forecast.wanted_point}
    if len(forecast.past.series) == 1:
        return arrays
    band = np.full((forecast.window.horizon, 2), np.nan)
    if summary.total is not None:
        band = summary.total[:, [summary.levels.index(0.1), summary.levels.index(0.9)]]
    return arrays | {"total": band[None], "in_total": summary.contents.included[:, None]}


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """[series, origin, lead or day, ...], joined over the origins. NaN pads the shorter ones."""
    first, stops = arrays[0], np.cumsum([one.shape[1] for one in arrays])
    shape = (len(first), stops[-1], max(one.shape[2] for one in arrays), *first.shape[3:])
    joined = np.full(shape, np.nan, dtype=np.float32)
    for one, stop in zip(arrays, stops, strict=True):
        joined[:, stop - one.shape[1] : stop, : one.shape[2]] = one
    return joined


def _levels(config: Config) -> list[float]:
    return sorted({*config["quantiles"], *DECILES})
