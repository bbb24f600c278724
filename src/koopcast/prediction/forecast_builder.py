"""Gathers the chunks' quantiles into one forecast, and gives every series a status and a reason for it."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.distribution import fallback
from koopcast.distribution import resampled_days as resampling
from koopcast.distribution.distribution import Distribution, SeriesGroup
from koopcast.errors import listing
from koopcast.prediction import newcomers
from koopcast.prediction.dropped_rival import noting_dropped_rival
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.prediction.fitted_scale import has_left_its_scale
from koopcast.prediction.forecast_inputs import ForecastInputs
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.prediction.parts import chunk_parts
from koopcast.uncertainty.copula import RandomStreams
from koopcast.uncertainty.levels import LEVELS, MEDIAN
from koopcast.uncertainty.saturation import Saturation, UpperTail
from koopcast.weather.checks.set_aside import reasons_of, warnings_of

# A fallback's reason starts with one of these when the model is at fault, and not the data.
FIT_FAILED = "the fit failed"
NOT_FINITE = "the model's forecast was not finite"
_YEAR_SECONDS = 365.25 * 86400
_WEATHER_STANDS_IN = (
    "The weather around it, an earlier issue or the climate takes its place, and the band is wider where that matters."
)


class ForecastBuilder:
    """Call `add` for each chunk, and then `finished`.

    A series is "ok" if the model forecasts it, "fallback" if a simpler method must, and "skipped" if nothing can.
    """

    def __init__(self, inputs: ForecastInputs, config: Config, task: ForecastTask, left_out: dict[str, str]) -> None:
        self.inputs, self.config, self.task = inputs, config, task
        past, self.horizon = inputs.past, inputs.window.horizon
        self.status, self.reasons = _outcomes(past, set(task.series) - set(left_out), left_out)
        ahead = inputs.weather_scenarios.covariates[:, : self.horizon]
        self.lacking = task.lacking_covariates(past, ahead, self.status == "ok", may_all_lack=bool(inputs.set_aside))
        for row, reason in self.lacking.items():
            self.status[row], self.reasons[row] = "fallback", reason
        self.has_covariates = np.broadcast_to(~np.isnan(ahead).any(axis=(1, 2)), len(past.series))
        self.is_newcomer = np.zeros(len(past.series), dtype=bool)
        self.at_levels = np.full((len(past.series), self.horizon, len(LEVELS)), np.nan)
        self.wild_rival = np.zeros((len(past.series), self.horizon), dtype=bool)  # too far from the model's forecast
        self.groups: list[SeriesGroup] = []
        self.resampled: dict[int, resampling.ResampledDays] = {}
        if task.resamples_on_off_loads:
            span = inputs.through_the_horizon()
            self.resampled = resampling.on_off_forecasts(span, past.steps.size, self.status != "skipped")
        self.is_resampled = np.isin(np.arange(len(past.series)), list(self.resampled))
        # By covariate, and by event: the series for which the fit had no example to learn its effect from.
        self.unlearned: dict[str, list[str]] = defaultdict(list)
        self.unmet: dict[str, list[str]] = defaultdict(list)

    def add(self, chunk: FittedChunk, windows: Windows, scaled: Tensor) -> None:
        """Takes a chunk's scaled quantiles [series, lead, level], and widens them for the weather's uncertainty."""
        rows, scaled, weather = self.inputs.past.positions(chunk.series), scaled[:, : self.horizon], None
        if (scenarios := self.inputs.weather_scenarios).changes is not None and scenarios.sites is not None:
            weather = chunk.weather_spread(windows, scaled, scenarios.changes, scenarios.sites[rows])
        by_rival = None
        if self.inputs.rival_faults is not None and (blend := chunk.with_rival(windows, scaled, weather)):
            scaled, by_rival = blend.quantiles, torch.stack([scaled, blend.quantiles], -1)[..., MEDIAN, :]
            weather = weather and weather.beside_a_rival(blend.rival_weight)
            self.wild_rival[rows] = blend.is_wild.numpy()
        scaled = scaled if weather is None else weather.widened(scaled)
        quantiles = chunk.unscaled(scaled, windows)
        past, ahead = self.inputs.for_series(chunk.series)
        rescaled = rows[has_left_its_scale(past, chunk.scaler, self.task.fitted_until) & (self.status[rows] == "ok")]
        self.status[rescaled], self.reasons[rescaled] = "fallback", "its load has changed scale since the fit"
        is_ok = (self.status[rows] == "ok") & ~self.is_resampled[rows]
        is_finite = np.isfinite(quantiles).all(axis=(1, 2))
        used, failed = is_ok & is_finite, rows[is_ok & ~is_finite]
        self.status[failed], self.reasons[failed] = "fallback", NOT_FINITE
        self.at_levels[rows[used]] = quantiles[used]

        def scores(count: int, streams: RandomStreams) -> Tensor:
            model_scores = chunk.predictor.scores(windows, count, streams)
            return model_scores if weather is None else weather.joined(model_scores)

        parts = partial(chunk_parts, chunk, windows, past.covariate_names, by_rival, self.horizon)
        self.groups.append(SeriesGroup(rows[used], used, scores, parts))
        for at, column in np.argwhere(chunk.unlearned(ahead[:, : self.horizon]) & used[:, None]):
            self.unlearned[past.covariate_names[column]].append(chunk.series[at])
        origin = past.values.shape[1]
        requested = past.rows(origin + self.inputs.window.span.start, origin + self.horizon)
        for event, lacks in chunk.unmet_events(requested).items():
            for at in np.flatnonzero(lacks & used):
                self.unmet[event].append(chunk.series[at])

    def add_newcomers(self, chunk: FittedChunk, windows: Windows, scaled: Tensor) -> None:
        """As `add`, for a chunk from newcomers.py. Its series would otherwise get the fallback."""
        rows = self.inputs.past.positions(chunk.series)
        rows = rows[(self.status[rows] == "fallback") & ~self.is_resampled[rows] & self.has_covariates[rows]]
        self.status[rows], self.reasons[rows], self.is_newcomer[rows] = "ok", newcomers.REASON, True
        self.add(chunk, windows, scaled)

    def finished(self, saturation: Saturation | None) -> Distribution:
        """Forecasts the series that no chunk did, and returns the whole forecast with its warnings."""
        past, _, changes, scenarios, window, *_ = self.inputs
        if len(unfitted := np.flatnonzero((self.status == "fallback") & ~self.is_resampled)):
            self.at_levels[unfitted] = fallback.fallback_quantiles(past.values[unfitted], past.day, self.horizon)
            scores = partial(fallback.fallback_scores, len(unfitted), past.day, self.horizon)
            self.groups.append(SeriesGroup(unfitted, np.ones(len(unfitted), dtype=bool), scores, None))
        models = list(map({"ok": self.config["name"], "fallback": fallback.NAME}.get, self.status))
        for row in np.flatnonzero(self.is_newcomer & (self.status == "ok")).tolist():
            models[row] = newcomers.NAME
        for row, days in self.resampled.items():
            self.at_levels[row] = days.quantiles(self.config["seed"])
            self.reasons[row] = "; ".join(filter(None, [self.reasons[row], resampling.REASON]))
            models[row] = resampling.NAME if self.status[row] == "fallback" else models[row]
        rows = list(zip(past.series, self.status, models, self.reasons, strict=True))
        status = pd.DataFrame(rows, columns=["series", "status", "model", "reason"], dtype=object)
        if past.tree:
            status["parent"] = pd.Series([past.tree.parents.get(name) for name in past.series], dtype=object)
        floor = np.where(
            np.isin(past.series, [*self.task.signed, *(past.tree.rests if past.tree else ())])
            | (past.values < 0).any(axis=1),
            -np.inf,
            0.0,
        )
        forecast = Distribution(
            past, changes, status, self.at_levels, floor, self.groups, self.config, window, scenarios
        )
        upper_tail = None if saturation is None else self._upper_tail(saturation)
        return self._noted(replace(forecast, resampled=self.resampled, upper_tail=upper_tail))

    def _upper_tail(self, saturation: Saturation) -> UpperTail:
        past = self.inputs.past
        rows = np.where((self.status == "ok") & ~self.is_resampled, self.task.positions(past.series), -1)
        seconds = past.steps.first + past.steps.length * (past.steps.size + np.arange(self.horizon))
        years = (seconds - self.task.fitted_until) / _YEAR_SECONDS
        return saturation.upper_tail(rows, np.fmax.reduce(past.values, axis=1), years)

    def _noted(self, forecast: Distribution) -> Distribution:
        """The forecast, with warnings about bad weather, missing covariates and effects that were not learned."""
        reasons = reasons_of(self.inputs.set_aside, forecast.past)
        # Bad weather from before the last day is still named, but hardly affects the forecast.
        last_day = forecast.past.steps.stop - 86400
        faulty = dict.fromkeys(
            name for spell in self.inputs.set_aside if spell.last >= last_day for name in spell.series
        )
        for warning in warnings_of(self.inputs.set_aside, forecast.past, _WEATHER_STANDS_IN):
            forecast, reasons, faulty = forecast.noting(warning, reasons, faulty), {}, {}
        if lacking := [forecast.past.series[row] for row in self.lacking]:
            warning = f"Covariates are missing over the horizon for {listing(lacking)}, which got a fallback."
            forecast = forecast.noting(warning, {})
        is_modelled = (self.status == "ok") & ~self.is_resampled & ~self.is_newcomer
        forecast = noting_dropped_rival(forecast, self.inputs, self.wild_rival, is_modelled)
        for covariate, series in self.unlearned.items():
            forecast = forecast.noting(
                f"The covariate {covariate!r} never varied in the history, so the model has not learned what it does. "
                "The forecast does not allow for its change over the horizon.",
                dict.fromkeys(series, f"the effect of {covariate!r} is not known"),
            )
        for event, series in self.unmet.items():
            forecast = forecast.noting(
                f"The event {event!r} has no past example in the fit for {listing(series, 5)}, so the forecast does "
                "not allow for it. Add its past dates to data.events, and train again.",
                dict.fromkeys(series, f"the event {event!r} has no past example"),
            )
        return forecast


def _outcomes(past: LoadData, fitted: set[str], left_out: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Each series' status, and the reason for it."""
    known = ~np.isnan(past.values)
    silent, counts = known[:, ::-1].argmax(axis=1), known.sum(axis=1)
    rows: list[tuple[str, str | None]] = []
    for name, silence, count in zip(past.series, silent.tolist(), counts.tolist(), strict=True):
        if not count or silence >= SILENT_DAYS * past.day:
            rows.append(("skipped", f"no reading in the last {SILENT_DAYS} days"))
        elif name in fitted:
            rows.append(("ok", f"its last reading is {describe(silence * past.step)} old" if silence else None))
        elif count < past.day:
            rows.append(("skipped", "under a day of readings"))
        else:
            rows.append(("fallback", left_out.get(name, "new since the fit")))
    status, reasons = np.array(rows, dtype=object).T
    return status, reasons
