"""Samples of the load on days that are beyond the forecast's reach, from simulated weather.

    load = the model's response to the calendar and the simulated weather + a deviation borrowed from a recent week

A model with no response repeats recent weeks at random.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from koopcast.data.load_data import LoadData
from koopcast.operators.filters import repeat_through_gaps
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.prediction.forecast_source import ForecastSource
from koopcast.prediction.other_weather import ResponseToWeather
from koopcast.prediction.parts import response_of
from koopcast.weather.climate import Climate

SAMPLES = 32
_SPELL_DAYS = 7  # departures are borrowed in spells of this length, so that heat waves last
_LASTING_SHARE = 0.7  # of the recent weeks' mean deviation; the rest is taken for passing weather


def knows_seasons(source: ForecastSource) -> bool:
    responses = map(response_of, source.fitted.chunks)
    return all(response is not None and bool(response.seasonal) for response in responses)


def simulated_load(source: ForecastSource, span: LoadData, seed: int) -> Iterator[np.ndarray]:
    """`SAMPLES` arrays [series, time] on the rows of `span`, which has the forecast's series and its adjustments."""
    past, random = source.inputs.past, np.random.default_rng(seed)
    past = past.rows(past.first_known, past.steps.size)
    filled = repeat_through_gaps(torch.tensor(past.values), past.day).numpy()
    simulators = [_ChunkSimulator(source, chunk, past, span) for chunk in source.fitted.chunks if response_of(chunk)]
    scale, add = span.effects_of_adjustments() or (1, 0)
    for _ in range(SAMPLES):
        same_weekday, any_day = (_borrowed(past, span, days * past.day, random) for days in (7, 1))
        signs = random.choice([-1, 1], (2, span.steps.size)).repeat(_SPELL_DAYS * past.day, 1)[:, : span.steps.size]
        load = filled[:, same_weekday]
        for simulator in simulators:
            load[simulator.rows] = simulator.sample(same_weekday, any_day, signs)
        yield scale * load + add


def _borrowed(past: LoadData, span: LoadData, period: int, random: np.random.Generator) -> np.ndarray:
    """[time]: for each step of `span`, a step of `past` that lies a whole number of periods from it."""
    steps, periods = np.arange(span.steps.size), max(past.steps.size // period, 1)
    spell = steps // (_SPELL_DAYS * past.day)
    shifts = period * random.integers(periods, size=spell[-1] + 1)
    from_the_end = (steps + span.first_step - past.first_step - past.steps.size + shifts[spell]) % (periods * period)
    return (past.steps.size - periods * period + from_the_end).clip(min=0)


class _ChunkSimulator:
    def __init__(self, source: ForecastSource, chunk: FittedChunk, past: LoadData, span: LoadData) -> None:
        response, self.rows, self.scaler = response_of(chunk), past.positions(chunk.series), chunk.scaler
        assert response is not None
        past, span = past.take(self.rows), span.take(self.rows)
        with torch.no_grad():
            panel = chunk.panel(past)
            deviation = repeat_through_gaps(panel.load - response(panel), past.day).double().numpy()
        self.level = deviation.mean(axis=1, keepdims=True)
        self.deviation = deviation - self.level
        columns = np.flatnonzero(~response.is_flag[: len(past.covariate_names)].numpy()).tolist()
        climate = source.fitted.weather.climate_of(chunk.series) or Climate.of(past)
        span = replace(span, covariates=np.zeros((1, *span.covariates.shape[1:])))
        self.response = ResponseToWeather(chunk, response, span, past, columns, climate)

    def sample(self, same_weekday: np.ndarray, any_day: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """`signs` is [2, time], for the weather's departures and for the deviation. They give more variety."""
        response = self.response.of_calendar + self.response.under_sample(any_day, signs[0])
        return self.scaler.unscale(response + _LASTING_SHARE * self.level + signs[1] * self.deviation[:, same_weekday])
