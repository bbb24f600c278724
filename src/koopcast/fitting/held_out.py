"""Forecasts of the span that the fit has held out, made before the final solve sees it."""

import numpy as np
import torch
from torch import Tensor

from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.distribution.resampled_days import on_off_forecasts
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.learning_predictor import LEARNING_INTERVAL_DAYS, LearningPredictor
from koopcast.models.model import Model
from koopcast.models.predictor import Predictor
from koopcast.scoring.past_forecasts import HeldOutForecasts
from koopcast.uncertainty.levels import MEDIAN

_RECORDED_FORECASTS = 8  # a saved model keeps this many, to show how the fit did
# One day is a small sample, so more forecasts of `days` are kept. A large panel needs fewer for each series.
_DAILY_FORECASTS = (4, 28)  # the fewest and the most
_DAILY_FORECASTS_OF_ALL_SERIES = 1400
_FORECASTS_OF_A_LARGE_PANEL, _FEWEST_FORECASTS = 1000, 2  # in all, and for each series
# A tree needs more still, since reconciliation weighs parents against children by these errors.
_FORECASTS_OF_A_TREE = 60
_FORECASTS_OF_ALL_NODES = 6000

LearningLog = dict[int, dict[str, float]]  # by day of the history: a summary of the online state, for the log


@torch.no_grad()
def forecast_held_out_span(
    model: Model, data: WindowDataModule, load: LoadData, request: ForecastRequest
) -> tuple[HeldOutForecasts, LearningLog]:
    """The latest held-out forecasts, one after another.

    A predictor that learns online also learns from this span, week by week, so that it starts with a useful state.
    """
    predictor, panel, first = model.predictor, data.panel, model.first_held_out(data)
    reach, stride, count = data.horizon, data.horizon, _RECORDED_FORECASTS
    if request.days:
        reach = min((request.days[1] + 1) * load.day + load.day // 24, reach)  # a day may have 25 hours
        stride = (request.days[1] - request.days[0] + 1) * load.day
        count = int(np.clip(_DAILY_FORECASTS_OF_ALL_SERIES // len(load.series), *_DAILY_FORECASTS))
    if data.shape.is_large and len(load.series) * count > _FORECASTS_OF_A_LARGE_PANEL:
        count = max(_FORECASTS_OF_A_LARGE_PANEL // len(load.series), _FEWEST_FORECASTS)
    if load.tree:
        count = max(count, min(_FORECASTS_OF_ALL_NODES // len(load.tree.depths), _FORECASTS_OF_A_TREE))
    latest = panel.steps - reach // load.day * load.day if request.days else panel.steps - reach
    origins = list(range(latest, first - 1, -stride))[:count][::-1]
    origins, learning_log, points = origins or [first], {}, []
    horizon = reach if predictor.takes_any_window else data.horizon
    stops = [panel.steps]
    if isinstance(predictor, LearningPredictor):
        panel = predictor.prepared(panel)
        stops = list(range(panel.steps, first, -LEARNING_INTERVAL_DAYS * panel.day))[::-1]
    for previous, stop in zip([0, *stops], stops, strict=False):
        if due := [origin for origin in origins if previous <= origin < stop]:
            points.append(_points(predictor, Windows.at(panel, due, horizon))[..., :reach])
        if isinstance(predictor, LearningPredictor):
            predictor.learn(panel, stop)
            learning_log[stop // panel.day] = predictor.progress()
    seconds = np.array([load.instant(origin).timestamp() for origin in origins], dtype=np.int64)
    forecasts = data.scaler.unscale(torch.cat(points, dim=1).double().numpy()).astype(np.float32)
    if model.resamples_on_off_loads:
        _resample_on_off_loads(forecasts, origins, load, predictor.context)
    return HeldOutForecasts(seconds, forecasts), learning_log


def _points(predictor: Predictor, windows: Windows) -> Tensor:
    """[series, origin, lead]: the point forecasts, blended with the rival if the predictor uses one."""
    if not (isinstance(predictor, LearningPredictor) and predictor.online_state.rival):
        return predictor.points(windows)
    blends = (predictor.with_rival(one, predictor.quantiles(one)[:, 0]) for one in windows.split(1))
    return torch.stack([blend.quantiles[..., MEDIAN] for blend in blends if blend], 1)


def _resample_on_off_loads(forecasts: np.ndarray, origins: list[int], load: LoadData, context: int) -> None:
    """Overwrites the forecasts of on/off loads with resampled ones, since that is how they will be forecast."""
    for at, origin in enumerate(origins):
        span = load.rows(origin - context, origin + forecasts.shape[2])
        for row, days in on_off_forecasts(span, context, np.ones(len(load.series), dtype=bool)).items():
            forecasts[row, at] = days.quantiles(seed=0)[:, MEDIAN]
