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

_WINDOWS_IN_A_BATCH = 64  # series times origins that are forecast together; larger batches are no faster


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
        The first forecast's first timestamp, in local time if it has no offset. None places the origins at the end
        of the data. Setting `days`, `issue_time` or `delay` makes the backtest a daily routine, and `start` is then
        the first day that is forecast.
    stride : duration, "spread" or "month_end", default=None
        A duration is the gap between origins. "spread" spaces the origins evenly up to the data's end, and
        "month_end" forecasts the last horizon of each month. None means the horizon plus five hours, so that the
        origin's hour rotates. In a daily routine, None means one local day.
    origins : int, default=None
        How many forecasts to make. None means all that fit after `start`. With no `start`, None means up to 12, or
        in a daily routine the last third of the data, up to a year.
    refit : bool or duration, default=False
        False fits once, before the first origin. True fits again at each origin. A duration, such as ``"7d"``, says
        how often to fit again.
    issue_time : str, default=None
        The local time of each day's forecast, as in ``"09:00"``. None for midnight.
    delay : duration, default=None
        How old the newest reading is when a forecast is issued. None for no delay.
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
    config = forecaster._settings_to_fit()
    workspace = Workspace(None if log_dir is None else Path(log_dir))
    given = {key: value for key, value in plan.items() if value is not None and value is not False}
    config = config | {"backtest": config["backtest"] | given}
    limits.check_counts(config)
    load = with_earlier_runs(forecaster._load_to_fit(load), partial(backtest_need, config))
    evaluation = evaluate(config, load, workspace)
    warn(*evaluation.warnings)
    return Backtest(evaluation)


def evaluate(config: Config, load: LoadData, workspace: Workspace, rows: np.ndarray | None = None) -> Evaluation:
    """Runs a backtest. The origins are the given `rows` of `load`, or else those that the config plans."""
    began = time.perf_counter()
    workspace = workspace.for_run(config, load.digest())
    if load.tree:
        load = with_nodes(load, planned_forecasts(config, load, rows)[0].origin)
    windows = planned_forecasts(config, load, rows)
    config = config | {"issued": None}
    refit_groups = between_refits(config, load, windows)
    covariates_ahead = _covariates_ahead(load)
    with running_on(config["engine"]):
        if refit_groups:
            fitted, history = None, None  # each group fits its own model
            groups = refit_groups
        else:
            fitted, history = _fit_for(windows, config, load, workspace)
            groups = _batches(windows, fitted, load)
        pieces = _pieces(groups, load, fitted, workspace)
        label = "Origins" if len(groups) == len(windows) else "Groups of origins"
        shared = (config, load, covariates_ahead, fitted)
        results = list(workspace.each(label, _forecast_piece, pieces, len(groups), *shared))

    # Each tensor is popped, so that its memory is freed as soon as it has been joined.
    arrays = {
        name: _joined([result.tensors.pop(name).numpy() for result in results]) for name in list(results[0].tensors)
    }
    facts = {name: [row for result in results for row in result.facts[name]] for name in results[0].facts}
    quantiles, levels = arrays.pop("quantiles"), _levels(config)
    points = arrays.get("points", quantiles[..., levels.index(0.5)])
    origins = np.array([window.origin for window in windows])

    scored, scoring_changes = cleaner.for_scoring(config["cleaning"])(load.rows(0, load.known_steps))
    scored = without_rests(summed_up(scored, strictly=True))
    last_row = origins[-1] + quantiles.shape[2] - 1
    in_span = scoring_changes["timestamp"].between(load.instant(origins[0]), load.instant(last_row))
    origin_changes = pd.DataFrame(facts["changes"], columns=scoring_changes.columns)
    origin_changes["timestamp"] = load.timestamps[origin_changes["timestamp"].to_numpy(dtype=int)]
    result = Evaluation(
        load=scored,
        changes=cleaner.merged([scoring_changes[in_span], origin_changes, *([history.changes] if history else [])]),
        status=pd.DataFrame(facts["status"], columns=["origin", "series", "status", "model", "reason"]),
        past_forecasts=PastForecasts.of(scored, origins, points),
        issues=pd.DatetimeIndex([window.issue for window in windows]) if is_routine(config) else None,
        quantiles=quantiles,
        days=arrays["days"],
        periods={period: arrays[f"of each {period}"] for period in config["periods"] or ()},
        total=arrays["total"][0] if "total" in arrays else None,
        in_total=arrays["in_total"][..., 0] > 0 if "total" in arrays else None,
        warnings=list(dict.fromkeys([*(fitted.warnings if fitted else ()), *facts["warnings"]])),
        levels=levels,
        config=config,
        seconds=time.perf_counter() - began,
    )
    if result.rival is not None and np.isnan(result.rival).all():
        result.warnings.append(
            f"{result.rival_name!r} has no value for any step that was forecast, so it has no score."
        )
    if without_weather := facts["without_weather"]:
        result.warnings.append(
            f"The weather ran out in {len(without_weather)} of the {len(windows)} forecasts, first in that from "
            f"{load.label(without_weather[0])}. "
            "From there on they took it to return to normal."
        )
    return result


class _Piece(NamedTuple):
    """A group of forecasts that one worker makes."""

    windows: list[ForecastWindow]
    workspace: Workspace
    online_states: list[OnlineState | None]  # each chunk's, at the first origin; empty if the piece fits its own model


def _pieces(
    groups: list[list[ForecastWindow]], load: LoadData, fitted: FittedModel | None, workspace: Workspace
) -> Iterator[_Piece]:
    """A piece for each group. Online learning runs here, in order, so that the pieces can run in any order."""
    for index, group in enumerate(groups):
        fitted = fitted and caught_up(fitted, load, group[0].origin)
        yield _Piece(
            group, workspace.within(f"origin-{index}", logs=index == 0), online_states(fitted) if fitted else []
        )


def _batches(windows: list[ForecastWindow], fitted: FittedModel, load: LoadData) -> list[list[ForecastWindow]]:
    """Groups the forecasts that lie between the same two weekly learning steps.

    A model of a few series makes such forecasts faster together. A model that does not learn online gets one forecast
    in each batch.
    """
    if (learned := learned_until(fitted, load)) is None:
        return [[window] for window in windows]
    interval = LEARNING_INTERVAL_DAYS * load.day
    weeks = (list(week) for _, week in groupby(windows, lambda window: (window.origin - learned) // interval))
    size = max(_WINDOWS_IN_A_BATCH // len(load.series), 1)
    return [week[first : first + size] for week in weeks for first in range(0, len(week), size)]


def _fit_for(
    windows: list[ForecastWindow], config: Config, load: LoadData, workspace: Workspace
) -> tuple[FittedModel, FitHistory]:
    """Fits as `train` would on the load before the first origin, with a horizon that covers every window."""
    from koopcast.fitting.panel import fit_panel

    history = prepare_history(config, load.rows(0, windows[0].origin))
    furthest = max(windows, key=lambda window: window.horizon)
    horizon = ForecastRequest.of(config, load.step).horizon_to_fit(furthest, history.load)
    return fit_panel(config, replace(history, task=replace(history.task, horizon=horizon)), workspace), history


def _forecast_piece(
    piece: _Piece, config: Config, load: LoadData, covariates_ahead: np.ndarray, fitted: FittedModel | None
) -> Serialised:
    """Makes a piece's forecasts, after a new fit if `fitted` is None. The result can be stored, to resume a run."""
    changes, status_rows, warnings, forecast_arrays, without_weather = [], [], [], [], []
    if fitted is None:
        fitted, history = _fit_for(piece.windows, in_this_process(config), load, piece.workspace)
        changes, warnings = [history.changes], list(fitted.warnings)
    else:
        fitted = with_online_states(fitted, piece.online_states)
    for batch in _batches(piece.windows, fitted, load):
        fitted = caught_up(fitted, load, batch[0].origin)
        for forecast in fitted.forecasts([_inputs(fitted, load, covariates_ahead, window) for window in batch]):
            summary = summarise_paths(forecast, None, config["periods"] or ())
            origin = forecast.window.origin
            changes.append(forecast.changes)
            for series, status, model, reason in forecast.status.to_numpy()[:, :4]:
                if status != "ok":
                    status_rows.append([load.label(origin), series, status, model, reason])
            warnings += [*forecast.warnings, *summary.contents.warnings]
            if forecast.weather_scenarios.runs_out is not None:
                without_weather.append(origin)
            forecast_arrays.append(_arrays_to_score(forecast, summary))
    # JSON has no timestamps, so each change gives its row of `load`.
    change_rows = [
        [series, (instant - load.start) // load.step, *rest]
        for table in changes
        for series, instant, *rest in (table.itertuples(index=False) if len(table) else ())
    ]
    facts = {"changes": change_rows, "status": status_rows, "warnings": warnings, "without_weather": without_weather}
    tensors = {
        name: torch.from_numpy(_joined([arrays[name][:, None] for arrays in forecast_arrays]))
        for name in forecast_arrays[0]
    }
    return Serialised(facts, tensors)


def _covariates_ahead(load: LoadData) -> np.ndarray:
    """The covariates that the forecasts see after their origins, for every row of `load`.

    Gaps in the table's covariates are interpolated, since a real forecast of them would have had no gaps. The weather's
    variables are left for the weather code to fill in, and are NaN if past weather forecasts are given.
    """
    weather = load.weather
    from_weather = np.isin(load.covariate_names, weather.variables if weather else ())
    weather_values = np.nan if weather and weather.is_as_issued else load.covariates
    return np.where(from_weather, weather_values, interpolated(load.covariates, keep_ends=True))


def _inputs(
    fitted: FittedModel, load: LoadData, covariates_ahead: np.ndarray, window: ForecastWindow
) -> ForecastInputs:
    """One forecast's inputs. The covariates are those of `load` up to the origin, and `covariates_ahead` after it."""
    first, stop = window.origin - fitted.context, window.origin + fitted.task.horizon
    span = load.rows(first, stop)
    later = replace(load, covariates=covariates_ahead).rows(window.origin, stop).covariates
    span = replace(span, covariates=np.concatenate([span.covariates[:, : fitted.context], later], axis=1))
    inputs = fitted.inputs(span, window._replace(origin=fitted.context))  # this origin is a row of `span`
    return inputs._replace(window=window)


def _arrays_to_score(forecast: Distribution, summary: PathSummary) -> dict[str, np.ndarray]:
    """What a backtest keeps of one forecast, in arrays that `_joined` can join over the origins."""
    arrays = {"quantiles": forecast.wanted_quantiles(_levels(forecast.config)), "days": summary.days}
    arrays |= {f"of each {period}": values for period, values in summary.periods.items()}
    if forecast.reconciled is not None:
        arrays["points"] = forecast.wanted_point
    if len(forecast.past.series) == 1:
        return arrays
    band = np.full((forecast.window.horizon, 2), np.nan)
    if summary.total is not None:
        band = summary.total[:, [summary.levels.index(0.1), summary.levels.index(0.9)]]
    return arrays | {"total": band[None], "in_total": summary.contents.included[:, None]}


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Joins arrays [series, origin, lead or day, ...] along the origins. NaN pads those with fewer leads or days."""
    first, stops = arrays[0], np.cumsum([array.shape[1] for array in arrays])
    shape = (len(first), stops[-1], max(array.shape[2] for array in arrays), *first.shape[3:])
    joined = np.full(shape, np.nan, dtype=np.float32)
    for array, stop in zip(arrays, stops, strict=True):
        joined[:, stop - array.shape[1] : stop, : array.shape[2]] = array
    return joined


def _levels(config: Config) -> list[float]:
    """The quantile levels to keep: those that the user asked for, and the deciles that the scores need."""
    return sorted({*config["quantiles"], *DECILES})
