"""Brings a fitted model up to date with the readings since its fit.

The model learns in weekly steps, counted from the end of the fit. Each step sees the load as it could have been cleaned
at that time. A forecast also learns from the days since the last step, but does not keep that. So the result depends
only on the readings, and not on when anyone updated the model or asked it for a forecast.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.models.learning_predictor import LEARNING_INTERVAL_DAYS, OnlineState
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.prediction.fitted_model import FittedModel
from koopcast.runtime.engines import in_threads
from koopcast.runtime.progress import progress

CORRECTABLE_DAYS = 14  # online states are kept for this long, so that corrected readings can be learned again


def caught_up(fitted: FittedModel, load: LoadData, origin: int) -> FittedModel:
    """The model after every weekly step that ends by row `origin`. `load` conforms to the task."""
    if (learned := learned_until(fitted, load)) is None:
        return fitted
    week = LEARNING_INTERVAL_DAYS * load.day
    # A week with no readings is skipped. The next step then ages the online state over both weeks.
    week_ends = (stop for stop in range(learned + week, origin + 1, week) if stop > 0)
    stops = [stop for stop in week_ends if not np.isnan(load.values[:, max(stop - week, 0) : stop]).all()]
    with progress("Catching up", len(stops)) as advance:
        for stop in stops:
            past, _ = fitted.cleaned_context(load, stop)
            step = partial(_after_one_step, past=past, is_correctable=not fitted.task.is_fleet)
            fitted = replace(fitted, chunks=in_threads(step, fitted.chunks))
            advance()
    return fitted


def rewound(fitted: FittedModel, load: LoadData, row: float = -math.inf) -> FittedModel:
    """The model with its latest online state that has learned nothing from `row` on, or else with its oldest."""
    while fitted.chunks[0].earlier and (learned_until(fitted, load) or 0) > row:
        chunks = [replace(one.with_online_state(one.earlier[-1]), earlier=one.earlier[:-1]) for one in fitted.chunks]
        fitted = replace(fitted, chunks=chunks)
    return fitted


def learned_until(fitted: FittedModel, load: LoadData) -> int | None:
    """The row of `load` up to which the model has learned; None if it does not learn online."""
    online_state = fitted.chunks[0].online_state
    return None if online_state is None else online_state.learned_until - load.first_step


def online_states(fitted: FittedModel) -> list[OnlineState | None]:
    return [chunk.online_state for chunk in fitted.chunks]


def with_online_states(fitted: FittedModel, learned: list[OnlineState | None]) -> FittedModel:
    return replace(
        fitted, chunks=[chunk.with_online_state(one) for chunk, one in zip(fitted.chunks, learned, strict=True)]
    )


def _after_one_step(chunk: FittedChunk, past: LoadData, is_correctable: bool) -> FittedChunk:
    """The chunk after learning up to the end of `past`. If it `is_correctable`, it keeps its previous state."""
    panel = chunk.panel(past.take(past.positions(chunk.series)))
    [(later, _)] = chunk.after_learning([Windows.at(panel, [panel.steps], chunk.predictor.shape.horizon)], is_step=True)
    if not is_correctable:
        return later
    assert chunk.online_state is not None
    return replace(later, earlier=(*chunk.earlier, chunk.online_state)[-CORRECTABLE_DAYS // LEARNING_INTERVAL_DAYS :])
