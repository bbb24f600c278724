"""A fitted model for any number of series. A fault in one series never stops the others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from koopcast.aggregation.adjustments import with_adjustments
from koopcast.aggregation.tree.nodes import summed_up, without_rests
from koopcast.aggregation.tree.reconciliation import Reconciler
from koopcast.config import Config
from koopcast.config.checks import checked_config
from koopcast.config.durations import describe
from koopcast.config.questions import Scenario
from koopcast.data.base_load import without_adjustments
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.forecast_request import FleetClock, ForecastRequest, ForecastWindow
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.data.rival_checks import checked_rival
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError, warn
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.prediction.forecast_builder import ForecastBuilder
from koopcast.prediction.forecast_inputs import ForecastInputs
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.prediction.newcomers import newcomer_chunks
from koopcast.runtime.engines import in_threads
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.uncertainty.saturation import Saturation
from koopcast.weather.as_known import known_by
from koopcast.weather.climate import Climate
from koopcast.weather.fitted_weather import FittedWeather

# The config keys that say what a forecast is to give. They may be changed after the fit.
ASKED_KEYS = (
    *("quantiles", "seed", "paths", "threshold", "sums", "periods", "horizon", "days"),
    *("scenarios", "peak_days", "parts"),
)


@dataclass(frozen=True)
class FittedModel:
    """All that a fit has learned. It is never changed: learning from new readings returns a new one."""

    config: Config
    task: ForecastTask
    chunks: list[FittedChunk]
    left_out: dict[str, str]  # the series that were not fitted, and why
    climate: Climate | None = None  # None unless the fit had about a year of weather
    reconciler: Reconciler | None = None  # None unless the series form a tree
    saturation: Saturation | None = None  # None unless the fit had about a year of load
    warnings: tuple[str, ...] = ()  # from the fit itself; they are not saved
    # If new readings were set aside on the way to one forecast: the warning, and the reason for each series.
    set_aside_readings: tuple[str, dict[str, str]] | None = None

    @cached_property
    def context(self) -> int:
        """How many steps before its origin a forecast reads."""
        return max(chunk.context for chunk in self.chunks)

    @cached_property
    def weather(self) -> FittedWeather:
        task = self.task
        return FittedWeather(task.series, task.stations, task.usual_weather, self.climate, task.has_basic_weather)

    def cleaned(self, load: LoadData) -> tuple[LoadData, pd.DataFrame]:
        """The cleaned load, and a table of what changed. A tree's sums are taken afterwards, so no fault gets in."""
        keeps = {name: getattr(self.task, name) for name in ("keeps_recurring_peaks", "keeps_on_off_runs")}
        cleaned, changes = Cleaner(**self.config["cleaning"], **keeps)(load)
        return summed_up(cleaned), changes

    @property
    def request(self) -> ForecastRequest:
        return ForecastRequest.of(self.config, pd.Timedelta(seconds=self.task.step_seconds))

    def fit_end(self, load: LoadData) -> int:
        """The row of `load` after the last reading that the fit saw."""
        return int((self.task.fitted_until - load.start.timestamp()) // self.task.step_seconds)

    def asked_for(self, **keys: Any) -> Self:
        """This model, with other values for config keys that the fit does not fix.

        Giving `horizon` clears `days`, since only one of the two can apply.
        """
        other = replace(self, config=checked_config(self.config | ({"days": None} if "horizon" in keys else {}) | keys))
        if keys.get("use_rival") and not self.config["use_rival"]:
            raise KoopcastError(
                "This model was fitted without use_rival, and so cannot use a rival. Train again with it."
            )
        request, fitted_days = other.request, self.request.days
        if request.horizon > self.task.horizon:
            raise KoopcastError(
                f"horizon={keys['horizon']} is beyond the {self._reach} that this model was fitted for. Train again "
                "with the longer horizon."
            )
        # The horizon has spare days for late readings. Refuse to spend them on extra days, or the job would work until
        # the first late morning.
        if request.days and fitted_days and request.days[1] > fitted_days[1]:
            raise KoopcastError(
                f"{request} is beyond the horizon of this model, which was fitted for {self.request}. Train again "
                f"with {request}."
            )
        return other

    def window(self, load: LoadData, fleet: FleetClock | None = None) -> ForecastWindow:
        """The steps that the config asks for. Days out of the model's reach are refused, and a horizon is cut short."""
        request = self.request
        window = request.as_of(load, self.config["issued"], fleet)
        if (window.horizon if request.days else window.span.start + 1) > self.task.horizon:
            asked = str(request) if request.days else f"issued={self.config['issued']}"
            instead = f" and no days, and give {request} with each forecast" if request.days else ""
            raise KoopcastError(
                f"{asked} needs a forecast {describe(window.horizon * load.step)} past the last reading, at "
                f"{load.label(window.origin - 1)}, and this model's horizon is {self._reach}. Give newer readings, or "
                f"train again with horizon={math.ceil(window.horizon / load.day)}d{instead}."
            )
        if window.horizon > self.task.horizon:
            warn(f"The forecast stops {self._reach} after the last reading, where this model's horizon ends.")
        return window.up_to(self.task.horizon)

    def cleaned_context(self, load: LoadData, origin: int) -> tuple[LoadData, pd.DataFrame]:
        """The base load in the weeks before row `origin`, cleaned as it could have been then; and what that changed."""
        past = load.rows(origin - self.context, origin)
        past, changes = self.cleaned(
            self.weather.filled_in(past, self.context, known_by(load, past.instant(self.context)))
        )
        past = without_adjustments(past)
        return (past if self.task.rival_delay is None else checked_rival(past, self.task.rival_delay).load), changes

    def span_around(self, load: LoadData, origin: int) -> LoadData:
        """The rows that a forecast from row `origin` can read. In them, the origin is row `context`."""
        return load.rows(origin - self.context, origin + self.task.horizon)

    def inputs(
        self, load: LoadData, window: ForecastWindow, cleaned: tuple[LoadData, pd.DataFrame] | None = None
    ) -> ForecastInputs:
        """Cleans the readings and resolves the weather for one forecast. `load` conforms to the task.

        A caller that has already cleaned the context and screened its weather gives the result as `cleaned`.
        """
        span = self.span_around(load, window.origin)
        past, changes = cleaned or self.cleaned(span.rows(0, self.context))
        weather = self.weather.resolved(
            span, self.context, window.horizon, window.issue, self.config["seed"], is_screened=cleaned is not None
        )
        measured = replace(past, covariates=weather.past, weather=None)
        past = without_adjustments(measured, window.horizon)
        inputs = ForecastInputs(past, measured, changes, weather.ahead, window, weather.set_aside)
        if self.task.rival_delay is None or not self.config["use_rival"]:
            return inputs
        past, faults = checked_rival(past, self.task.rival_delay, window.horizon, window.issue.timestamp())
        return inputs._replace(past=past, rival_faults=faults)

    def changed_inputs(
        self, inputs: ForecastInputs, load: LoadData, window: ForecastWindow, scenarios: Sequence[Scenario]
    ) -> list[ForecastInputs]:
        """For each scenario, the `inputs` of a forecast from `load`, with its changes to the covariates ahead."""
        span, seed = self.span_around(load, window.origin), self.config["seed"]
        changed = self.weather.under_scenarios(span, self.context, window.horizon, window.issue, seed, scenarios)
        return [inputs._replace(weather_scenarios=ahead) for ahead in changed]

    def after_learning(self, inputs: ForecastInputs) -> Self:
        """The model after learning from the days since its last weekly step, as a forecast from these inputs does."""

        def learned(chunk: FittedChunk) -> FittedChunk:
            return chunk.after_learning([chunk.windows(*inputs.for_series(chunk.series), inputs.window.horizon)])[0][0]

        return self if self.task.is_fleet else replace(self, chunks=in_threads(learned, self.chunks))

    def forecasts(self, all_inputs: Sequence[ForecastInputs], learning: bool = True) -> list[Distribution]:
        """A forecast for each set of inputs. A model that learns online should first be `caught_up` to them.

        With `learning`, each forecast also learns from the days since the last weekly step. That is not kept. A fleet
        skips this, to save time.
        """
        learning = learning and not self.task.is_fleet
        horizon = max(inputs.window.horizon for inputs in all_inputs)
        builders = [ForecastBuilder(inputs, self.config, self.task, self.left_out) for inputs in all_inputs]

        def forecast(chunk: FittedChunk) -> Iterator[tuple[tuple[FittedChunk, Windows], Tensor]]:
            all_windows = [chunk.windows(*inputs.for_series(chunk.series), horizon) for inputs in all_inputs]
            pairs = chunk.after_learning(all_windows) if learning else [(chunk, windows) for windows in all_windows]
            return zip(pairs, chunk.quantiles(pairs), strict=True)

        for results in in_threads(forecast, self.chunks):
            for builder, ((chunk, windows), quantiles) in zip(builders, results, strict=True):
                builder.add(chunk, windows, quantiles)
        for builder, inputs in zip(builders, all_inputs, strict=True) if self.task.forecasts_newcomers else ():
            for chunk in newcomer_chunks(self.chunks[0], inputs.past, self.task.series, self.left_out):
                windows = chunk.windows(*inputs.for_series(chunk.series), horizon)
                builder.add_newcomers(chunk, windows, chunk.quantiles([(chunk, windows)])[0])
        finished = [builder.finished(self.saturation) for builder in builders]
        if self.reconciler is not None:
            finished = [self.reconciler(result, self.task.positions(result.past.series)) for result in finished]
        return [with_adjustments(base, inputs.measured) for base, inputs in zip(finished, all_inputs, strict=True)]

    def held_out_forecasts(self, measured: LoadData, with_rests: bool = False) -> PastForecasts:
        """The fit's forecasts of its held-out days, beside the base load of `measured`. They are not reconciled."""
        measured = without_adjustments(measured)
        measured = measured if with_rests else without_rests(measured)
        # A larger chunk keeps fewer forecasts, and they are its latest.
        fewest = min((chunk.held_out for chunk in self.chunks), key=lambda held_out: len(held_out.origin_seconds))
        points = np.full((len(measured.series), *fewest.forecast.shape[1:]), np.nan, dtype=np.float32)
        for chunk in self.chunks:
            points[measured.positions(chunk.series)] = chunk.held_out.forecast[:, -points.shape[1] :]
        return replace(fewest, forecast=points).with_actuals(measured, self.request)

    @property
    def _reach(self) -> str:
        """The model's horizon, as text."""
        return describe(timedelta(seconds=self.task.horizon * self.task.step_seconds))
