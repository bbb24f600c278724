"""Brings a fitted model up to date with the readings since its fit.

It learns in lessons of a week, counted from the fit's end, each from the load as it could have been cleaned then. A
forecast learns the days since the last lesson for itself. So neither depends on which forecasts were made before.
"""

from dataclasses import replace

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.data.scaling import interpolated
from koopcast.forecasting.fitted_chunk import FittedChunk
from koopcast.forecasting.fitted_model import FittedModel
from koopcast.models.learning_predictor import LESSON_DAYS, LearningPredictor, Memory
from koopcast.runtime.progress import progress


def caught_up(fitted: FittedModel, load: LoadData, origin: int) -> FittedModel:
    """After every lesson that ends by row `origin`. `load` conforms to the task, and `fitted` is left as it was."""
    predictor = fitted.chunks[0].predictor
    if not isinstance(predictor, LearningPredictor):
        return fitted
    learned, lesson = predictor.learned_until - load.first_step, LESSON_DAYS * load.day
    # A week with no readings is left for the next lesson to pass over.
    weeks = (stop for stop in range(learned + lesson, origin + 1, lesson) if stop > 0)
    stops = [stop for stop in weeks if not np.isnan(load.values[:, max(stop - lesson, 0) : stop]).all()]
    if stops and np.isnan(load.covariates).any():
        load = replace(load, covariates=interpolated(load.covariates, keep_ends=True))
    with progress("Catching up", len(stops)) as advance:
        for stop in stops:
            past, _ = fitted.cleaned_context(load, stop)
            fitted = replace(fitted, chunks=[_after(chunk, past) for chunk in fitted.chunks])
            advance()
    return fitted


def memories(fitted: FittedModel) -> list[Memory | None]:
    """All that catching up changes. It is far smaller than the model."""
    each = (chunk.predictor for chunk in fitted.chunks)
    return [predictor.memory if isinstance(predictor, LearningPredictor) else None for predictor in each]


def with_memories(fitted: FittedModel, learned: list[Memory | None]) -> FittedModel:
    chunks = [
        replace(chunk, predictor=chunk.predictor.with_memory(memory))
        if isinstance(chunk.predictor, LearningPredictor)
        else chunk
        for chunk, memory in zip(fitted.chunks, learned, strict=True)
    ]
    return replace(fitted, chunks=chunks)


def _after(chunk: FittedChunk, past: LoadData) -> FittedChunk:
    panel = chunk.panel(past.take(past.positions(chunk.series)))
    return chunk.having_learned(Windows.at(panel, [panel.steps], 0))[0]
