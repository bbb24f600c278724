"""The forecast that a user asks a fitted model for, with its warnings."""

import numpy as np

from koopcast.data.forecast_request import FleetClock, ForecastWindow
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError
from koopcast.monitoring import drift
from koopcast.monitoring.contradictions import noting_contradictions
from koopcast.monitoring.outages import noting_outages
from koopcast.monitoring.stale_readings import noting_discarded_readings, noting_stale_readings, usual_age
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.forecast_source import ForecastSource, as_at_origin
from koopcast.prediction.online_learning import learned_until, rewound


def monitored_forecast(
    fitted: FittedModel, load: LoadData, fleet: FleetClock | None = None
) -> tuple[Distribution, drift.RecentForecasts | None, ForecastSource]:
    """The forecast that the config asks for, with its warnings; replays of the recent days; and what it was made from.

    There are no replays if too few days have passed since the fit. A shard is given its `fleet`.
    """
    today, source = checked_forecast(fitted, load, usual_age(fitted.task.reading_ages), fleet)
    replays = drift.replayed(rewound(source.fitted, source.load), source.load, today)
    return drift.noting_drift(today, replays, source.fitted), replays, source


def checked_forecast(
    fitted: FittedModel, load: LoadData, usual_ages: np.ndarray | float, fleet: FleetClock | None = None
) -> tuple[Distribution, ForecastSource]:
    """The same with no replays, for a caller that knows the past forecasts and each series' usual age."""
    window = fitted.window(load, fleet)
    fitted, load = as_at_origin(fitted, load, window.origin)
    if fitted.config["issued"]:
        _refuse_look_ahead(fitted, load, window)
    fitted.weather.check_units(fitted.span_around(load, window.origin), fitted.context, window.issue)
    [today] = fitted.forecasts([inputs := fitted.inputs(load, window)])
    if fitted.set_aside_readings:
        today = today.noting(*fitted.set_aside_readings)
    today = noting_outages(noting_discarded_readings(_noting_weather(today, load)))
    today = noting_contradictions(noting_stale_readings(today, usual_ages), fitted)
    return today, ForecastSource(fitted, load, window, inputs)


def _noting_weather(forecast: Distribution, load: LoadData) -> Distribution:
    """Warns if newer weather is being ignored, or if the weather runs out within the horizon."""
    records = load.weather.records.values() if load.weather and not forecast.config["issued"] else ()
    if any(issue.issued > forecast.window.issue.timestamp() for one in records for issue in one.issues[-1:]):
        forecast = forecast.noting("Weather that was issued after the last reading is not used. Set issued=now.", {})
    if (lead := forecast.weather_scenarios.runs_out) is None:
        return forecast
    length = forecast.window.horizon - forecast.window.span.start
    return forecast.noting(
        f"The weather runs out at {forecast.ahead.label(lead)}. From then on it is taken to return to normal, and the "
        "band allows for how it may differ.",
        {},
        # Far days may always lie beyond the weather forecast, but the first day that is asked for should not.
        faulty=forecast.past.series if lead < forecast.window.span.start + min(load.day, length) else (),
    )


def _refuse_look_ahead(fitted: FittedModel, load: LoadData, window: ForecastWindow) -> None:
    """Refuses a time of issue that is earlier than readings which the model has already learned from."""
    seen = max(fitted.fit_end(load), learned_until(fitted, load) or 0)
    if load.instant(seen) > window.issue:
        raise KoopcastError(
            f"issued={fitted.config['issued']} is before the end of the data that this model has learned from, "
            f"{load.label(seen)}. Give a later time, or fit a new model with this one."
        )
