"""Forecasts of the span that the fit has held out, made before the final solve sees it."""

import numpy as np
import torch

from koopcast.data.datamodule import WindowDataModule
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.forecasting.past_forecasts import HeldOutForecasts
from koopcast.models.learning_predictor import LESSON_DAYS, LearningPredictor
from koopcast.models.model import Model

_RECORDED_FORECASTS = 8

Lessons = dict[int, dict[str, float]]  # what had been learned, by the day of the history


@torch.no_grad()
def forecast_held_out_span(model: Model, data: WindowDataModule, load: LoadData) -> tuple[HeldOutForecasts, Lessons]:
    """The latest back-to-back forecasts. A predictor that keeps learning also starts its memory on this span."""
    predictor, panel, horizon, first = model.predictor, data.panel, data.horizon, model.first_held_out(data)
    origins = list(range(panel.steps - horizon, first - 1, -horizon))[:_RECORDED_FORECASTS][::-1]
    origins, lessons, points = origins or [first], {}, []
    stops = [panel.steps]
    if isinstance(predictor, LearningPredictor):
        panel = predictor.prepared(panel)
        stops = list(range(panel.steps, first, -LESSON_DAYS * panel.day))[::-1]
    for previous, stop in zip([0, *stops], stops, strict=False):
        if due := [origin for origin in origins if previous <= origin < stop]:
            points.append(predictor.points(Windows.at(panel, due, horizon)))
        if isinstance(predictor, LearningPredictor):
            predictor.learn(panel, stop)
            lessons[stop // panel.day] = predictor.progress()
    seconds = np.array([load.instant(origin).timestamp() for origin in origins], dtype=np.int64)
    forecasts = data.scaler.unscale(torch.cat(points, dim=1).double().numpy()).astype(np.float32)
    return HeldOutForecasts(seconds, forecasts), lessons
