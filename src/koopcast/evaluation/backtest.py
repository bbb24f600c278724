"""Forecasts from many past origins, each seeing only what came before it."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koopcast.aggregation.tree.nodes import with_nodes
from koopcast.config import Config, limits
from koopcast.config.durations import Duration
from koopcast.data.cleaning import cleaner
from koopcast.data.forecast_request import ForecastRequest, ForecastWindow
from koopcast.data.load_data import LoadData
from koopcast.data.rival import issues_of
from koopcast.distribution.distribution import Distribution
from koopcast.errors import warn
from koopcast.evaluation.origin_forecasts import as_result, batches, covariates_seen_ahead, inputs_at, joined_results
from koopcast.evaluation.origins import backtest_need, between_refits, planned_forecasts
from koopcast.evaluation.result import Evaluation, Scores, load_to_score, scored_levels
from koopcast.evaluation.routine import is_routine
from koopcast.fitting.history import FitHistory, prepare_history
from koopcast.forecaster.forecaster import Forecaster
from koopcast.models.learning_predictor import OnlineState
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.online_learning import caught_up, online_states, with_online_states
from koopcast.reading.fetched_weather import with_earlier_runs
from koopcast.runtime.engines import for_small_pieces, in_this_process, running_on
from koopcast.runtime.workspace import Serialised, Workspace
from koopcast.scoring.past_forecasts import PastForecasts

_MOST_SERIES_IN_A_SMALL_PIECE = 100  # a larger panel keeps the threads busy, and would need its memory in each process
_PIECES_WORTH_SHARING = 8  # for fewer, starting the processes takes longer than it saves


class Backtest:
    """What `koopcast.backtest` returns."""

    def __init__(self, evaluation: Scores) -> None:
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


# Gives results from `as_result`, in the order of the origins.
Routine = Callable[[Config, LoadData, list[ForecastWindow], Workspace], list[Serialised]]


def evaluate(
    config: Config, load: LoadData, workspace: Workspace, rows: np.ndarray | None = None, routine: Routine | None = None
) -> Evaluation:
    """Runs a backtest. The origins are the given `rows` of `load`, or else those that the config plans.

    A `routine` makes the forecasts in its own way, as a job does, which decides day by day when to fit again.
    """
    began = time.perf_counter()
    workspace = workspace.for_run(config, load.digest())
    if load.tree:
        load = with_nodes(load, planned_forecasts(config, load, rows)[0].origin)
    windows = planned_forecasts(config, load, rows)
    config = config | {"issued": None}
    if config["use_rival"] and load.rival:  # every origin reads this table, so it is made once
        load = replace(load, rival=load.rival._replace(issues=issues_of(load.rival)))
    with running_on(config["engine"]):
        results = forecasts_from(config, load, windows, workspace, routine)
    return evaluation_of(config, load, windows, results, time.perf_counter() - began)


def forecasts_from(
    config: Config, load: LoadData, windows: list[ForecastWindow], workspace: Workspace, routine: Routine | None
) -> Serialised:
    """The forecasts of all the windows, as one result of `as_result`."""
    return joined_results((routine or _with_planned_fits)(config, load, windows, workspace))


def evaluation_of(
    config: Config, load: LoadData, windows: list[ForecastWindow], results: Serialised, seconds: float = 0.0
) -> Evaluation:
    """Sets the `results` beside the actual `load`."""
    facts, arrays = results.facts, {name: tensor.numpy() for name, tensor in results.tensors.items()}
    quantiles, levels = arrays.pop("quantiles"), scored_levels(config)
    points = arrays.get("points", quantiles[..., levels.index(0.5)])
    origins = np.array([window.origin for window in windows])

    scored, scoring_changes = load_to_score(config, load)
    last_row = origins[-1] + quantiles.shape[2] - 1
    in_span = scoring_changes["timestamp"].between(load.instant(origins[0]), load.instant(last_row))
    origin_changes = pd.DataFrame(facts["changes"], columns=scoring_changes.columns)
    origin_changes["timestamp"] = load.timestamps[origin_changes["timestamp"].to_numpy(dtype=int)]
    result = Evaluation(
        load=scored,
        changes=cleaner.merged([scoring_changes[in_span], origin_changes]),
        status=pd.DataFrame(facts["status"], columns=["origin", "series", "status", "model", "reason"]),
        past_forecasts=PastForecasts.of(scored, origins, points),
        issues=pd.DatetimeIndex([window.issue for window in windows]) if is_routine(config) else None,
        quantiles=quantiles,
        days=arrays["days"],
        periods={period: arrays[f"of each {period}"] for period in config["periods"] or ()},
        total=arrays["total"][0] if "total" in arrays else None,
        in_total=arrays["in_total"][..., 0] > 0 if "total" in arrays else None,
        warnings=list(dict.fromkeys(facts["warnings"])),
        levels=levels,
        config=config,
        seconds=seconds,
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


def _with_planned_fits(
    config: Config, load: LoadData, windows: list[ForecastWindow], workspace: Workspace
) -> list[Serialised]:
    """Fits once, or as often as `backtest.refit` says. The groups of origins can then run side by side."""
    if groups := between_refits(config, load, windows):
        fitted, history = None, None  # each group fits its own model
    else:
        fitted, history = _fit_for(windows, config, load, workspace)
        groups = batches(windows, fitted, load)
    pieces = _pieces(groups, load, fitted, workspace)
    label = "Origins" if len(groups) == len(windows) else "Groups of origins"
    shared = (config, load, covariates_seen_ahead(load), fitted)
    are_small = fitted and len(load.series) <= _MOST_SERIES_IN_A_SMALL_PIECE and len(groups) >= _PIECES_WORTH_SHARING
    with for_small_pieces(config["engine"]) if are_small else nullcontext():
        results = list(workspace.each(label, _forecast_piece, pieces, len(groups), *shared))
    return [*results, as_result([], load, [history.changes], fitted.warnings)] if fitted and history else results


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
    changes, warnings = [], []
    if fitted is None:
        fitted, history = _fit_for(piece.windows, in_this_process(config), load, piece.workspace)
        changes, warnings = [history.changes], list(fitted.warnings)
    else:
        fitted = with_online_states(fitted, piece.online_states)

    def forecasts(fitted: FittedModel) -> Iterator[Distribution]:
        for batch in batches(piece.windows, fitted, load):
            fitted = caught_up(fitted, load, batch[0].origin)
            yield from fitted.forecasts([inputs_at(fitted, load, covariates_ahead, window) for window in batch])

    return as_result(forecasts(fitted), load, changes, warnings)
