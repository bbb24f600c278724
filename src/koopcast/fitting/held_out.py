"""Forecasts of the span that the fit has held out, made before the final solve sees it."""

import numpy as np
import torch

from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.distribution.resampled_days import on_off_forecasts
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.learning_predictor import LEARNING_INTERVAL_DAYS, LearningPredictor
from koopcast.models.model import Model
from koopcast.scoring.past_forecasts import HeldOutForecasts
from koopcast.uncertainty.levels import MEDIAN

_RECORDED_FORECASTS = 8
# A day is a small sample, so more forecasts of `days` are kept, unless the panel makes up for it.
_DAILY_FORECASTS, _DAILY_FORECASTS_OF_ALL_SERIES = (4, 28), 1400
_FORECASTS_OF_A_TREE, _FORECASTS_OF_ALL_NODES = 60, 6000  # their errors weigh parents against children

LearningLog = dict[int, dict[str, float]]  # what had been learned, by the day of the history


@torch.no_grad()
def forecast_held_out_span(
    model: Model, data: WindowDataModule, load: LoadData, request: ForecastRequest
) -> tuple[HeldOutForecasts, LearningLog]:
    """The latest back-to-back forecasts. A predictor that keeps learning also starts its memory on this span."""
    predictor, panel, first = model.predictor, data.panel, model.first_held_out(data)
    reach, stride, count = data.horizon, data.horizon, _RECORDED_FORECASTS
    if request.days:
        reach = min((request.days[1] + 1) * load.day + load.day // 24, reach)  # a day may have 25 hours
        stride = (request.days[1] - request.days[0] + 1) * load.day
        count = int(np.clip(_DAILY_FORECASTS_OF_ALL_SERIES // len(load.series), *_DAILY_FORECASTS))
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
            points.append(predictor.points(Windows.at(panel, due, horizon))[..., :reach])
        if isinstance(predictor, LearningPredictor):
            predictor.learn(panel, stop)
            learning_log[stop // panel.day] = predictor.progress()
    seconds = np.array([load.instant(origin).timestamp() for origin in origins], dtype=np.int64)
    forecasts = data.scaler.unscale(torch.cat(points, dim=1).double().numpy()).astype(np.float32)
    if model.resamples_on_off_loads:
        _resample_on_off_loads(forecasts, origins, load, predictor.context)
    return HeldOutForecasts(seconds, forecasts), learning_log


def _resample_on_off_loads(forecasts: np.ndarray, origins: list[int], load: LoadData, context: int) -> None:
    """Puts in the forecasts that such loads will really get, so that the fit's score is of those."""
    for at, origin in enumerate(origins):
        span = load.rows(origin - context, origin + forecasts.shape[2])
        for row, days in on_off_forecasts(span, context, np.ones(len(load.series), dtype=bool)).items():
            forecasts[row, at] = days.quantiles(seed=0)[:, MEDIAN]
