"""A fitted model for any number of series. One series' trouble never stops the others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.errors import KoopcastError, warn
from koopcast.forecasting.distribution import Distribution
from koopcast.forecasting.draft import Draft, Inputs
from koopcast.forecasting.fitted_chunk import FittedChunk
from koopcast.forecasting.monitoring.weather_screen import Experience, Screened, screened
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.forecasting.request import Request, Wanted
from koopcast.forecasting.settings import checked
from koopcast.forecasting.task import Task
from koopcast.forecasting.tree.nodes import summed_up, with_inputs_of_nodes, without_rests
from koopcast.forecasting.tree.reconciliation import Reconciler
from koopcast.forecasting.weather.climate import Climate
from koopcast.forecasting.weather.known import gaps_filled, known_by
from koopcast.forecasting.weather.outlook import Outlooker
from koopcast.runtime.engines import in_threads
from koopcast.uncertainty.saturation import Saturation

NAMED_DAYS = 7  # a forecast names the bad weather of so many past days; older values hardly bear on it


@dataclass(frozen=True)
class FittedModel:
    config: Config
    task: Task
    chunks: list[FittedChunk]
    left_out: dict[str, str]  # the series that were not fitted, and why
    climate: Climate | None = None  # if its covariates covered the seasons
    reconciler: Reconciler | None = None  # if its series form a tree
    saturation: Saturation | None = None  # if its history covered the seasons
    warnings: tuple[str, ...] = ()  # from the fit itself; they are not saved
    set_aside_readings: tuple[str, dict[str, str]] | None = None  # for one forecast: a warning, and reasons by series

    @cached_property
    def context(self) -> int:
        """How many steps before its origin a forecast reads."""
        return max(chunk.context for chunk in self.chunks)

    def cleaned(self, load: LoadData) -> tuple[LoadData, pd.DataFrame]:
        """With what cleaning changed. A tree's sums are taken afterwards, so that no fault gets into them."""
        keeps = {name: getattr(self.task, name) for name in ("keeps_recurring_peaks", "keeps_on_off_runs")}
        cleaned, changes = Cleaner(**self.config["cleaning"], **keeps)(load)
        return summed_up(cleaned), changes

    def conform(self, load: LoadData, optional: Sequence[str]) -> LoadData:
        """As `Task.conform`."""
        load = self.task.conform(load, optional)
        return with_inputs_of_nodes(load) if load.tree else load

    @property
    def request(self) -> Request:
        return Request.of(self.config, pd.Timedelta(seconds=self.task.step_seconds))

    def fit_end(self, load: LoadData) -> int:
        """The row of `load` after the last reading that the fit saw."""
        return int((self.task.fitted_until - load.start.timestamp()) // self.task.step_seconds)

    def asked_for(self, **keys: Any) -> Self:
        """With other values for config keys that the fit does not fix. A `horizon` and `days` replace each other."""
        other = replace(self, config=checked(self.config | ({"days": None} if "horizon" in keys else {}) | keys))
        request, fitted_days = other.request, self.request.days
        if request.horizon > self.task.horizon:
            raise KoopcastError(
                f"horizon={keys['horizon']} is beyond the {self._reach} that this model was fitted for. Train again "
                "with the longer horizon."
            )
        # Its further reach is kept for late readings, so that a daily job does not fail only on the day of those.
        if request.days and fitted_days and request.days[1] > fitted_days[1]:
            raise KoopcastError(
                f"{request} is beyond the horizon of this model, which was fitted for {self.request}. Train again "
                f"with {request}."
            )
        return other

    def wanted(self, load: LoadData) -> Wanted:
        """What the config asks for, if the model reaches that far. A horizon is cut short where the model's ends."""
        request = self.request
        wanted = request.as_of(load, self.config["issued"])
        if (wanted.horizon if request.days else wanted.span.start + 1) > self.task.horizon:
            asked = str(request) if request.days else f"issued={self.config['issued']}"
            instead = f" and no days, and give {request} with each forecast" if request.days else ""
            raise KoopcastError(
                f"{asked} needs a forecast {describe(wanted.horizon * load.step)} past the last reading, at "
                f"{load.label(wanted.origin - 1)}, and this model's horizon is {self._reach}. Give newer readings, or "
                f"train again with horizon={math.ceil(wanted.horizon / load.day)}d{instead}."
            )
        if wanted.horizon > self.task.horizon:
            warn(f"The forecast stops {self._reach} after the last reading, where this model's horizon ends.")
        return wanted.up_to(self.task.horizon)

    def screened(self, load: LoadData, origin: int, by: float) -> Screened:
        """Without the weather that was known to be bad `by` then. The site's history ends at row `origin`."""
        return screened(load, self.task.sites(load), origin, by, self._experience)

    def cleaned_context(self, load: LoadData, origin: int) -> tuple[LoadData, pd.DataFrame]:
        """The readings from `origin` on are cut off before anything else is done, and so is later weather."""
        past = load.rows(origin - self.context, origin)
        by = known_by(load, past.instant(self.context))
        return self.cleaned(self.screened(past, self.context, by).filled_in(self.task.sites(load), by))

    def inputs(self, load: LoadData, wanted: Wanted, cleaned: tuple[LoadData, pd.DataFrame] | None = None) -> Inputs:
        """`load` conforms to the task. `cleaned` is its context, if that is at hand and its weather is screened."""
        origin, by = wanted.origin, known_by(load, wanted.issue)
        span = load.rows(origin - self.context, origin + self.task.horizon)
        past, changes = cleaned or self.cleaned(span.rows(0, self.context))
        weather = Screened(span, []) if cleaned else self.screened(span, self.context, by)
        span, sites = weather.load, self.task.sites(span)
        known = span.with_weather(sites, by)
        past = replace(
            past, covariates=gaps_filled(known, weather.variables).covariates[:, : self.context], weather=None
        )
        climate = self.climate and replace(self.climate, sites=self.climate.sites[self.task.positions(load.series)])
        outlooker = Outlooker(span, known, self.context, sites, by, weather.in_doubt())
        since, until = (
            span.instant(self.context + row).timestamp() for row in (-NAMED_DAYS * span.day, wanted.horizon)
        )
        named = [one for one in weather.set_aside if one.last >= since and one.first < until and not one.is_superseded]
        return Inputs(past, changes, outlooker.outlook(wanted.horizon, climate, self.config["seed"]), wanted, named)

    def forecasts(self, each: Sequence[Inputs], learning: bool = True) -> list[Distribution]:
        """A model that keeps learning should be `caught_up` to them all.

        With `learning`, each first learns for itself from its days since the last lesson.
        """
        horizon, drafts = (
            max(one.wanted.horizon for one in each),
            [Draft(one, self.config, self.task, self.left_out) for one in each],
        )

        def forecast(chunk: FittedChunk) -> Iterator[tuple[tuple[FittedChunk, Windows], Tensor]]:
            windows = [chunk.windows(*one.of(chunk.series), horizon) for one in each]
            ready = chunk.having_learned(windows) if learning else [(chunk, one) for one in windows]
            return zip(ready, chunk.quantiles(ready), strict=True)

        for made in in_threads(forecast, self.chunks):
            for draft, (pair, quantiles) in zip(drafts, made, strict=True):
                draft.add(*pair, quantiles)
        finished = [draft.finished(self.saturation) for draft in drafts]
        if self.reconciler is None:
            return finished
        return [self.reconciler(one, pd.Index(self.task.series).get_indexer(one.past.series)) for one in finished]

    def held_out_forecasts(self, measured: LoadData, with_rests: bool = False) -> PastForecasts:
        """Those that the fit kept, beside the readings of `measured`. They are not reconciled."""
        measured = measured if with_rests else without_rests(measured)
        first = self.chunks[0].held_out
        points = np.full((len(measured.series), *first.forecast.shape[1:]), np.nan, dtype=np.float32)
        for chunk in self.chunks:
            points[measured.positions(chunk.series)] = chunk.held_out.forecast
        return replace(first, forecast=points).beside(measured, self.request)

    @property
    def _experience(self) -> Experience:
        task, climate = self.task, self.climate
        if climate is None:
            return Experience(task.usual_weather, identity=repr(task.usual_weather))
        rows = {name: at for at, name in enumerate(task.series)}
        return Experience(task.usual_weather, lambda: climate, rows, climate.weights.tobytes())

    @property
    def _reach(self) -> str:
        return describe(timedelta(seconds=self.task.horizon * self.task.step_seconds))
