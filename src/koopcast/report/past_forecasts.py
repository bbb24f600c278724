"""Charts of past forecasts against what happened."""

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.forecasting import metrics
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.report import charts
from koopcast.report.charts import Chart

_MOST_DAYS_SHOWN = 42


def past_forecasts_chart(past_forecasts: PastForecasts, series: int, band: np.ndarray | None = None) -> Chart:
    """The latest forecasts, each drawn until the next was made. `band` is [origin, lead, low or high]."""
    load, horizon = past_forecasts.load.take([series]), past_forecasts.forecast.shape[-1]
    stop = int(past_forecasts.origins[-1]) + horizon
    recent = np.flatnonzero(past_forecasts.origins >= stop - max(_MOST_DAYS_SHOWN * load.day, horizon))
    first = int(past_forecasts.origins[recent[0]])
    span = load.rows(first, stop)
    times, drawn = charts.local_times(span, 0), np.full(stop - first, np.nan)
    traces = []
    for at in recent:
        rows = slice(past_forecasts.origins[at] - first, past_forecasts.origins[at] - first + horizon)
        drawn[rows] = past_forecasts.forecast[series, at]
        if band is not None:
            shown = (
                min(horizon, past_forecasts.origins[at + 1] - past_forecasts.origins[at])
                if at < recent[-1]
                else horizon
            )
            low, high = charts.band("80% band", times[rows][:shown], band[at, :shown, 0], band[at, :shown, 1], 0.18)
            traces += [low, high | {"showlegend": bool(at == recent[0])}]
    starts = past_forecasts.origins[recent] - first
    traces += [
        charts.line("load", times, span.values[0], charts.INK, width=1),
        charts.line("forecast", times, drawn, charts.BLUE, width=1.2),
        charts.dots("a forecast starts", times[starts], drawn[starts], charts.ORANGE) | {"hoverinfo": "skip"},
    ]
    measured = {"range": [times[0], times[max(span.known_steps - 1, 1)]]}
    return charts.figure(traces, charts.clock_name(load, 0), load.unit or "Load", xaxis=measured)


def error_by_lead_chart(load: LoadData, forecasts: dict[str, np.ndarray], actual: np.ndarray) -> Chart:
    """WAPE for each day ahead, or for each hour when the horizon is short."""
    horizon, day = actual.shape[-1], load.day
    unit, width = ("Days", day) if horizon >= 3 * day else ("Hours", day // 24)
    spans = [slice(first, first + width) for first in range(0, horizon, width)]
    traces = []
    for name, forecast in forecasts.items():
        errors = np.array([metrics.mean(metrics.wape(forecast[..., leads], actual[..., leads])) for leads in spans])
        colour = charts.GREY if name == "last week repeated" else None
        traces.append(charts.line(name, np.arange(1, len(spans) + 1), errors, colour, width=2, mode="lines+markers"))
    ticks = {"dtick": max(len(spans) // 14, 1)}
    return charts.figure(
        traces, f"{unit} ahead", "Error, % of load", xaxis=ticks, yaxis={"rangemode": "tozero"}, height=300
    )
