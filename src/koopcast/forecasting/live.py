"""The forecast that a user asks a fitted model for, with its warnings."""

from koopcast.data.load_data import LoadData
from koopcast.data.scaling import distinct_rows
from koopcast.data.weather.units import check_no_jump
from koopcast.errors import KoopcastError
from koopcast.forecasting import drift
from koopcast.forecasting.catching_up import caught_up, learned_until, rewound
from koopcast.forecasting.distribution import Distribution
from koopcast.forecasting.fitted_model import FittedModel
from koopcast.forecasting.monitoring.stale_readings import noting_discarded_readings, noting_stale_readings
from koopcast.forecasting.outages import noting_outages
from koopcast.forecasting.request import Wanted
from koopcast.forecasting.weather.known import as_forecast_from


def forecast_and_replays(fitted: FittedModel, load: LoadData) -> tuple[Distribution, drift.Replays | None]:
    """The forecast that the config asks for, with any warnings. No replays if too few days have passed."""
    wanted = fitted.wanted(load)
    load = as_forecast_from(load.until(wanted.origin), wanted.origin)
    fitted = caught_up(rewound(fitted, load, wanted.origin), load, wanted.origin)
    if fitted.config["issued"]:
        _check_is_as_of(fitted, load, wanted)
    _check_units(fitted, load, wanted)
    [today] = fitted.forecasts([fitted.inputs(load, wanted)])
    if fitted.set_aside_readings:
        today = today.noting(*fitted.set_aside_readings)
    today = noting_outages(noting_discarded_readings(_noting_weather(today, load)))
    today = noting_stale_readings(today, fitted.task.reading_ages)
    replays = drift.replayed(rewound(fitted, load), load, today)
    return drift.noting_drift(today, replays), replays


def _check_units(fitted: FittedModel, load: LoadData, wanted: Wanted) -> None:
    """On the weather as it was given, since the checks would set another unit aside without saying what it is."""
    span = load.rows(wanted.origin - fitted.context, wanted.origin + fitted.task.horizon)
    covariates = span.with_weather(fitted.task.sites(load), wanted.issue.timestamp()).covariates
    for row in distinct_rows(len(load.series), covariates)[0]:
        for name, values in zip(load.covariate_names, covariates[row].T, strict=True):
            check_no_jump(name, values[: fitted.context], values[fitted.context :], load.day)


def _noting_weather(forecast: Distribution, load: LoadData) -> Distribution:
    records = load.weather.records.values() if load.weather and not forecast.config["issued"] else ()
    if any(issue.issued > forecast.wanted.issue.timestamp() for one in records for issue in one.issues[-1:]):
        forecast = forecast.noting("Weather that was issued after the last reading is not used. Set issued=now.", {})
    if (lead := forecast.outlook.runs_out) is None:
        return forecast
    return forecast.noting(
        f"The weather runs out at {forecast.ahead.label(lead)}. From then on it is taken to return to normal, and the "
        "band allows for how it may differ.",
        {},
    )


def _check_is_as_of(fitted: FittedModel, load: LoadData, wanted: Wanted) -> None:
    seen = max(fitted.fit_end(load), learned_until(fitted, load) or 0)
    if load.instant(seen) > wanted.issue:
        raise KoopcastError(
            f"issued={fitted.config['issued']} is before the end of the data that this model has learned from, "
            f"{load.label(seen)}. Give a later time, or fit a new model with this one."
        )
