"""Brings a fitted model up to date with the readings since its fit.

It learns in lessons of a week, counted from the fit's end, each from the load as it could have been cleaned then. A
forecast learns the days since the last lesson for itself. So neither depends on which forecasts or updates came before.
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

CORRECTABLE_DAYS = 14  # it keeps its memories for so long, to learn again from corrected readings


def caught_up(fitted: FittedModel, load: LoadData, origin: int) -> FittedModel:
    """After every lesson that ends by row `origin`. `load` conforms to the task, and `fitted` is left as it was."""
    if (learned := learned_until(fitted, load)) is None:
        return fitted
    error_batch = LEARNING_INTERVAL_DAYS * load.day
    # A week with no readings is left for the next lesson to pass over.
    weeks = (stop for stop in range(learned + error_batch, origin + 1, error_batch) if stop > 0)
    stops = [stop for stop in weeks if not np.isnan(load.values[:, max(stop - error_batch, 0) : stop]).all()]
    with progress("Catching up", len(stops)) as advance:
        for stop in stops:
            past, _ = fitted.cleaned_context(load, stop)
            fitted = replace(fitted, chunks=in_threads(partial(_after, past=past), fitted.chunks))
            advance()
    return fitted


def rewound(fitted: FittedModel, load: LoadData, row: float = -math.inf) -> FittedModel:
    """With the latest of its memories that has learned nothing from `row` on; or failing that, with the oldest."""
    while fitted.chunks[0].earlier and (learned_until(fitted, load) or 0) > row:
        chunks = [replace(one.with_online_state(one.earlier[-1]), earlier=one.earlier[:-1]) for one in fitted.chunks]
        fitted = replace(fitted, chunks=chunks)
    return fitted


def learned_until(fitted: FittedModel, load: LoadData) -> int | None:
    """The row of `load` where its lessons have reached; None for a model that takes none."""
    online_state = fitted.chunks[0].online_state
    return None if online_state is None else online_state.learned_until - load.first_step


def online_states(fitted: FittedModel) -> list[OnlineState | None]:
    return [chunk.online_state for chunk in fitted.chunks]


def with_online_states(fitted: FittedModel, learned: list[OnlineState | None]) -> FittedModel:
    return replace(
        fitted, chunks=[chunk.with_online_state(one) for chunk, one in zip(fitted.chunks, learned, strict=True)]
    )


def _after(chunk: FittedChunk, past: LoadData) -> FittedChunk:
    panel = chunk.panel(past.take(past.positions(chunk.series)))
    [(later, _)] = chunk.after_learning([Windows.at(panel, [panel.steps], chunk.predictor.shape.horizon)])
    assert chunk.online_state is not None
    return replace(later, earlier=(*chunk.earlier, chunk.online_state)[-CORRECTABLE_DAYS // LEARNING_INTERVAL_DAYS :])
