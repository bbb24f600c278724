"""The recent load and weather that a model keeps, so that it can forecast and be updated with no other file."""

from dataclasses import replace
from datetime import timedelta

from koopcast.config.questions import seasons_between
from koopcast.data.load_data import LoadData
from koopcast.data.rival import rival_since
from koopcast.models.learning_predictor import LEARNING_INTERVAL_DAYS
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.online_learning import CORRECTABLE_DAYS, learned_until, rewound
from koopcast.weather.as_known import as_forecast_from
from koopcast.weather.verification import VERIFIED_DAYS


def to_hold(fitted: FittedModel, load: LoadData) -> LoadData:
    """The rows that later learning steps and forecasts can still read, with the fit's series first."""
    end = load.known_steps
    oldest_lesson = learned_until(rewound(fitted, load), load)
    first = max(end - CORRECTABLE_DAYS * load.day, fitted.fit_end(load)) if oldest_lesson is None else oldest_lesson
    first = min(first, end) - fitted.context
    if peak_days := fitted.config["peak_days"]:  # the season's peaks so far
        today = load.instant(end).date()
        for season in seasons_between(peak_days, today - timedelta(days=1), today + timedelta(days=1)):
            first = min(first, load.steps.row((season.first - 1) * 86400))
    held = fitted.task.as_held(load.rows(max(first, 0), end + fitted.task.horizon))
    if weather := as_forecast_from(load, end).weather:
        oldest = load.instant(
            min(first, end - (VERIFIED_DAYS + CORRECTABLE_DAYS + 2 * LEARNING_INTERVAL_DAYS) * load.day)
        )
        held = replace(held, weather=weather.since(int(oldest.timestamp())))
    uses_rival = load.rival and fitted.task.rival_delay is not None
    held = replace(held, rival=rival_since(load.rival, held.steps.first) if load.rival and uses_rival else None)
    order = tuple(dict.fromkeys([*fitted.task.series, *load.series]))
    return held if order == held.series else held.take(held.positions(order))
