"""Charts of past forecasts against what happened."""

from typing import Any

import numpy as np

from koopcast.evaluation.result import Evaluation
from koopcast.report import charts
from koopcast.report.charts import Chart
from koopcast.report.selection import charted_series, largest_first
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts

LAST_WEEK = "last week repeated"
_DAYS_SHOWN = 14  # more would be too dense to read


def past_forecasts_chart(
    past_forecasts: PastForecasts,
    series: int,
    forecasts: dict[str, np.ndarray] | None = None,
    band: tuple[np.ndarray, np.ndarray] | None = None,
) -> Chart:
    """The latest forecasts, each drawn until the next one starts. Arrays are [series, origin, lead].

    `forecasts` has an entry for each line to draw. `band` holds the low and high edges around the first of them.
    """
    forecasts = forecasts or {"forecast": past_forecasts.forecast}
    load, origins = past_forecasts.load.take([series]), past_forecasts.origins
    horizon = past_forecasts.forecast.shape[-1]
    stop = int(origins[-1]) + horizon
    recent = np.flatnonzero(origins >= stop - max(_DAYS_SHOWN * load.day, horizon) - horizon // 2)
    is_forecast = ~np.isnan(past_forecasts.forecast[series, recent])
    first = int(origins[recent[0]])
    starts = origins[recent] + is_forecast.argmax(axis=1)
    span = load.rows(first, stop)

    def stitched(values: np.ndarray) -> np.ndarray:
        """One line through the recent forecasts. Where they overlap, the later forecast wins."""
        line = np.full(stop - first, np.nan)
        for index, leads in zip(recent, is_forecast, strict=True):
            line[origins[index] - first + np.flatnonzero(leads)] = values[series, index, leads]
        return line

    times = charts.local_times(span, 0)
    lines = {name: stitched(values) for name, values in forecasts.items()}
    traces = charts.band("80% band", times, stitched(band[0]), stitched(band[1]), 0.2) if band else []
    traces += [charts.line("load", times, span.values[0], charts.INK, width=1.8), *forecast_lines(times, lines)]
    if np.diff(starts).min(initial=horizon) > 2 * load.day:
        dots = charts.dots("a forecast starts", times[starts - first], next(iter(lines.values()))[starts - first])
        traces.append(dots | {"hoverinfo": "skip", "marker": {"color": charts.FORECAST, "size": 8}})
    time_axis = {"range": [times[starts[0] - first], times[max(span.known_steps - 1, 1)]]}
    return charts.figure(traces, charts.clock_name(load, 0), load.unit or "Load", xaxis=time_axis)


def series_to_chart(past_forecasts: PastForecasts) -> list[int]:
    """The series whose latest forecasts are drawn."""
    load, errors = past_forecasts.load, metrics.wape(past_forecasts.forecast, past_forecasts.actual)
    return charted_series(load, max(_DAYS_SHOWN * load.day, past_forecasts.actual.shape[2]), largest_first(errors))


def forecast_lines(x: np.ndarray, lines: dict[str, np.ndarray], **style: Any) -> list[charts.Trace]:
    """A trace for each line. All except the first are dashed, so that a dark line is not mistaken for the load."""
    traces = []
    for index, (name, line) in enumerate(lines.items()):
        colour = charts.GREY if name == LAST_WEEK else forecast_colour(index)
        traces.append(charts.line(name, x, line, colour, dash="4px,2px" if index else "solid", **style))
    return traces


def forecast_colour(index: int) -> str:
    """The colour of one of several forecasts. The first gets the colour that a single forecast has in other charts."""
    colours = [charts.FORECAST, *(colour for colour in charts.PALETTE if colour != charts.ORANGE)]
    return colours[index % len(colours)]


def error_by_lead_chart(result: Evaluation, forecasts: dict[str, np.ndarray]) -> Chart | None:
    """WAPE for each day ahead, or for each hour when the horizon is short. None for a single day."""
    actual, day, days = result.past_forecasts.actual, result.load.day, result.config["days"]
    if days:
        unit, ahead = "Days", result.days_ahead
    else:
        unit, width = ("Days", day) if actual.shape[-1] >= 3 * day else ("Hours", day // 24)
        ahead = 1 + np.arange(actual.shape[-1]) // width
    steps = np.unique(np.broadcast_to(ahead, actual.shape)[~np.isnan(result.past_forecasts.forecast)])
    if days and len(steps) == 1:
        return None
    lines = {name: np.empty(len(steps)) for name in forecasts}
    for index, step in enumerate(steps):
        chosen = np.broadcast_to(ahead == step, actual.shape)
        leads = chosen.any(axis=(0, 1))
        scored = np.where(chosen[..., leads], actual[..., leads], np.nan)
        for name, forecast in forecasts.items():
            lines[name][index] = metrics.mean(metrics.wape(forecast[..., leads], scored))
    traces = forecast_lines(steps, lines, width=2, mode="lines+markers")
    ticks = {"dtick": max(len(steps) // 14, 1)}
    return charts.figure(
        traces, f"{unit} ahead", "Error, % of load", xaxis=ticks, yaxis={"rangemode": "tozero"}, height=300
    )
