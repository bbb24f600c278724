"""Makes a run's forecast: with a model, or with the fallback; and wider if its inputs are degraded."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.aggregation.adjustments import with_adjustments
from koopcast.aggregation.tree.nodes import summed_up, with_nodes
from koopcast.config import Config
from koopcast.config.durations import DAY, describe
from koopcast.config.forecast_keys import LONGEST_HORIZON_DAYS
from koopcast.config.shard_keys import SHARD_NUMBER
from koopcast.data.base_load import without_adjustments
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.forecast_request import FleetClock, ForecastRequest
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError, listing
from koopcast.job.causes import Cause
from koopcast.job.refit import with_only_covariates
from koopcast.job.versions import Version
from koopcast.monitoring.monitored_forecast import checked_forecast
from koopcast.prediction.fitted_model import ASKED_KEYS, FittedModel
from koopcast.prediction.forecast_builder import FIT_FAILED, ForecastBuilder
from koopcast.prediction.forecast_inputs import ForecastInputs
from koopcast.prediction.forecast_source import ForecastSource
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.uncertainty.levels import MEDIAN
from koopcast.updating.later_data import conformed
from koopcast.updating.update import following
from koopcast.weather.postprocessing import WeatherScenarios

# A band is calibrated on days whose inputs were sound. It already grows with the age of the readings and of the
# weather, and this is a margin for whatever else has gone wrong unseen.
_DEGRADED_WIDENING = 1.1
_FALLBACK_DAYS = 56  # of readings that the fallback goes by


def brought_up_to_date(version: Version, load: LoadData) -> Version:
    """The model after taking in the store's data. `load` reaches back to the end of what the model holds."""
    task = version.fitted.task
    new = conformed(task, with_only_covariates(load, task.covariates), task.covariates)
    return Version(version.name, *following(version.fitted, version.held, new))


def model_forecast(
    version: Version, config: Config, issue: pd.Timestamp, usual_ages: pd.Series, fleet: FleetClock | None
) -> tuple[Distribution, ForecastSource]:
    """`usual_ages` says, by series, how old the newest reading usually is at an issue, in seconds."""
    asked = {key: config[key] for key in (*ASKED_KEYS, SHARD_NUMBER) if key in config}
    # The model may not use a covariate yet, which degrades the run. A change to that covariate then has no effect.
    used = version.fitted.task.covariates
    asked["scenarios"] = {
        name: {covariate: change for covariate, change in changes.items() if covariate in used}
        for name, changes in (config["scenarios"] or {}).items()
    }
    fitted = version.fitted.asked_for(**asked, issued=issue.isoformat())
    window = fitted.request.as_of(version.held, issue, fleet)
    if window.horizon > fitted.task.horizon:
        age, reach = issue - version.held.instant(window.origin), fitted.task.horizon * version.held.step
        raise KoopcastError(
            f"The newest reading is {describe(age.round('1h'))} old, and the model reaches only "
            f"{describe(reach)} past it, which falls short of what is asked for."
        )
    ages = usual_ages.reindex(version.held.series).to_numpy(dtype=float)
    forecast, source = checked_forecast(fitted, version.held, ages, fleet)
    if fleet is None:  # all of one shard's meters may have left
        forecast.check_any()
    return forecast, source


def causes_within(forecast: Distribution, fitted: FittedModel) -> list[Cause]:
    """What the forecast itself has found wrong. A new or constant series has no model, and degrades nothing."""
    status, modelled = forecast.status, {name for chunk in fitted.chunks for name in chunk.series}
    faults = (fault for fault in forecast.faults if modelled.intersection(fault.series))
    causes = [Cause(fault.warning, fault.series, is_in_status=True) for fault in faults]
    fallbacks = status[status["status"] == "fallback"]
    failed = fallbacks[fallbacks["series"].isin(modelled) | fallbacks["reason"].astype(str).str.startswith(FIT_FAILED)]
    if len(failed):
        text = f"{listing(failed['series'], 5)} got a fallback: {failed['reason'].iloc[0]}."
        causes.append(Cause(text, tuple(failed["series"]), is_in_status=True))
    return causes


def fallback_forecast(config: Config, load: LoadData, issue: pd.Timestamp, fleet: FleetClock | None) -> Distribution:
    """Last week repeated, for every series. It needs no model, and a day of readings."""
    load = replace(with_only_covariates(load, ()), rival=None)
    try:
        load = with_nodes(load)
    except KoopcastError:  # the tree does not suit the readings, which the failed fit has said
        load = replace(load, tree=None)
    window = ForecastRequest.of(config, load.step).as_of(load, issue, fleet)
    age = issue - load.instant(window.origin)
    if age > LONGEST_HORIZON_DAYS * DAY:
        raise KoopcastError(
            f"The readings end at {load.label(window.origin)}, more than a year before the time of issue. Check "
            "issued=, and the feed."
        )
    past, changes = Cleaner(**config["cleaning"])(load.rows(window.origin - _FALLBACK_DAYS * load.day, window.origin))
    task = ForecastTask(
        load.series,
        load.places,
        (),
        load.steps.length,
        window.horizon,
        load.start.tz is not None,
        past.steps.stop,
        (),
        {},
    )
    measured, no_weather = summed_up(past), WeatherScenarios(np.empty((1, window.horizon, 0)))
    inputs = ForecastInputs(without_adjustments(measured), measured, changes, no_weather, window)
    builder = ForecastBuilder(inputs, config, task, dict.fromkeys(load.series, "no model can forecast it"))
    forecast = with_adjustments(builder.finished(None), measured)
    if fleet is None:
        forecast.check_any()
    # The fallback's errors are those of one week. The load is taken to wander from there like a random walk.
    forecast = _widened(forecast, np.full(len(load.series), np.sqrt(1 + age / (7 * DAY))))
    return replace(forecast, config=config | {"name": "the fallback"})


def with_causes(forecast: Distribution, causes: Sequence[Cause]) -> Distribution:
    """The forecast with wider bands where a cause calls for that, and with every cause in its status."""
    series = forecast.status["series"]
    reasons, is_degraded, is_widened = forecast.status["reason"].fillna(""), series.isin(()), series.isin(())
    for cause in dict.fromkeys(causes):
        applies = series.isin(series if cause.series is None else cause.series)
        is_degraded, is_widened = is_degraded | applies, is_widened | (applies & cause.widens)
        lacks_it = applies & (reasons == "") if cause.is_in_status else applies
        text = cause.text.partition("\n")[0].rstrip(".")
        reasons = reasons.mask(lacks_it, reasons.where(reasons == "", reasons + "; ") + text)
    status = forecast.status.assign(reason=reasons.astype(object).where(reasons != "", None), degraded=is_degraded)
    return _widened(replace(forecast, status=status), np.where(is_widened, _DEGRADED_WIDENING, 1))


def _widened(forecast: Distribution, factors: np.ndarray) -> Distribution:
    """`factors` is [series]. The median stays as it is."""
    if (factors == 1).all():
        return forecast
    extra = (factors[:, None, None] - 1) * (forecast.at_levels - forecast.at_levels[..., MEDIAN, None])
    return replace(forecast, at_levels=forecast.at_levels + extra)
