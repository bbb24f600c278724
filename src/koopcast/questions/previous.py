"""The forecast that a saved model gave a day earlier, made again from what was known then."""

from koopcast.config.durations import DAY
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError
from koopcast.prediction.forecast_source import ForecastSource, as_at_origin
from koopcast.questions.differences import Previous
from koopcast.questions.focus import FocusDay
from koopcast.questions.parts import parts_of, parts_table


def previous_from(earlier: Distribution, today: Distribution) -> Previous:
    table = parts_table(earlier, parts_of(earlier, earlier.active), as_text=False)
    return Previous.from_table(earlier.window.issue, table, today.ahead)


def a_day_earlier(source: ForecastSource, today: Distribution, focus: list[FocusDay]) -> Previous | None:
    """None if the model had not been fitted by then, or could not reach as far as the `focus` days."""
    fitted, load, window, _ = source
    origin, stop = window.origin - load.day, max(day.leads.stop for day in focus) + load.day
    if origin < fitted.fit_end(load) or stop > fitted.task.horizon:
        return None
    window = window._replace(origin=origin, issue=window.issue - DAY, leads=window.leads + load.day).up_to(stop)
    fitted, load = as_at_origin(fitted, load, origin)
    try:
        [earlier] = fitted.forecasts([fitted.inputs(load, window)])
    except KoopcastError:  # it lacked a covariate that today's forecast does not need
        return None
    return previous_from(earlier, today) if len(earlier.active) else None
