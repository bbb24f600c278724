"""The charts of the forecast: the focus day with its weather below it, and the whole horizon."""

import numpy as np

from koopcast.report import charts
from koopcast.report.forecast.view import SeriesView
from koopcast.report.forecast.wording import date_text, day_name

_LEAD_IN_HOURS = (4, 18)  # the least and the most that is drawn before the focus day
_HOURS_OF_READINGS = 3  # before the origin, if they fit in
_LOAD_PIXELS, _WEATHER_PIXELS, _GAP_PIXELS, _MARGIN_PIXELS = 340, 90, 26, 100
_OPACITY = {"90% band": 0.12, "80% band": 0.2}
_LIMIT, _PREVIOUS, _RIVAL = "#cf222e", "#7a54c7", "#2a9d63"
_FARTHEST_LIMIT = 1.5  # times the load's range; a limit that is further off starts hidden, or it would flatten the load


def day_chart(view: SeriesView) -> charts.Chart:
    hour, focus, times = view.span.day // 24, view.focus_steps, view.times
    lead_in = hour * int(np.clip((focus[0] - view.origin) // hour + _HOURS_OF_READINGS, *_LEAD_IN_HOURS))
    shown, like = np.arange(focus[0] - lead_in, focus[-1] + 1), day_name(view.focus.like_date, view.today)
    like_style = {"dash": "dash", "legendgroup": "like day"}
    traces = _forecast_traces(view, shown)
    traces.append(charts.line(like, times[focus], view.load[view.like_steps], charts.GREY, width=2, **like_style))
    rival = view.answers.forecast.past.rival
    for name, values, colour in (
        ("previous forecast", view.previous, _PREVIOUS),
        (rival and rival.name, view.rival, _RIVAL),
    ):
        if name and values is not None and not np.isnan(values[shown]).all():
            traces.append(charts.line(name, times[shown], values[shown], colour, width=1.5, dash="dot"))
    traces += _limit_traces(view, shown)

    height = _LOAD_PIXELS + (_WEATHER_PIXELS + _GAP_PIXELS) * len(view.covariates)
    layout: charts.Chart = {"yaxis": {"domain": [1 - _LOAD_PIXELS / height, 1]}}
    labels = [_label(date_text(view.focus.date), times[focus[0]], "x", 1)]
    for panel, (name, values) in enumerate(view.covariates.items(), 2):
        bottom = (len(view.covariates) + 1 - panel) * (_WEATHER_PIXELS + _GAP_PIXELS) / height
        domain = [bottom, bottom + _WEATHER_PIXELS / height]
        layout[f"yaxis{panel}"] = {"domain": domain, "gridcolor": charts.GRID, "zeroline": False, "nticks": 4}
        labels.append(_label(name, 0, "paper", domain[1]))
        style = {"yaxis": f"y{panel}", "showlegend": False}
        traces.append(
            charts.line(f"{name}, {like}", times[focus], values[view.like_steps], charts.GREY, **style | like_style)
        )
        traces.append(charts.line(name, times[shown], values[shown], charts.BLUE, width=2, **style))
    shade = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "x0": times[shown[0]], "x1": times[focus[0]]}
    layout["shapes"] = [shade | {"fillcolor": "#f3f5f7", "line": {"width": 0}, "layer": "below"}]
    layout["xaxis"] = {"anchor": "free", "position": 0, "tickformat": "%H:%M", "hoverformat": charts.HOVER_TIME}
    layout["xaxis"] |= {"range": [times[shown[0]], times[shown[-1]]], "tickangle": 0}
    axes = charts.clock_name(view.span, 0), view.span.unit or "Load"
    return charts.figure(
        traces, *axes, height=height + _MARGIN_PIXELS, annotations=labels, hoversubplots="axis", **layout
    )


def horizon_chart(view: SeriesView) -> charts.Chart:
    """The last week of readings or more, and then every step of the forecast."""
    horizon = view.span.steps.size - view.origin
    shown = np.arange(max(view.origin - max(horizon, 7 * view.span.day), 0), view.span.steps.size)
    traces = [*_forecast_traces(view, shown), *_limit_traces(view, shown)]
    axes = charts.clock_name(view.span, 0), view.span.unit or "Load"
    return charts.figure(traces, *axes, xaxis={"hoverformat": charts.HOVER_TIME})


def _forecast_traces(view: SeriesView, shown: np.ndarray) -> list[charts.Trace]:
    read, ahead, times = shown[shown < view.origin], shown[shown >= view.origin], view.times
    traces = [charts.line("load", times[read], view.readings[read], charts.INK, width=2)] if len(read) else []
    for name, (low, high) in view.bands.items():
        traces += charts.band(name, times[ahead], low[ahead], high[ahead], _OPACITY[name])
    joined = np.append(read[-1:], ahead)  # the line starts at the last reading
    traces.append(charts.line("forecast", times[joined], view.load[joined], charts.FORECAST, width=2.5))
    if view.unadjusted is not None:
        traces.append(
            charts.line("without adjustments", times[ahead], view.unadjusted[ahead], charts.FORECAST, dash="dash")
        )
    return traces


def _limit_traces(view: SeriesView, shown: np.ndarray) -> list[charts.Trace]:
    lowest, highest, traces = np.nanmin(view.load[shown]), np.nanmax(view.load[shown]), []
    for label, limit in view.limits.items():
        is_near = max(limit - highest, lowest - limit) <= _FARTHEST_LIMIT * max(highest - lowest, abs(highest) / 4)
        style = {"dash": "dashdot" if label == "threshold" else "solid", "visible": True if is_near else "legendonly"}
        traces.append(charts.line(f"{label}, {limit:,g}", view.times[shown[[0, -1]]], [limit, limit], _LIMIT, **style))
    return traces


def _label(text: str, x: object, along: str, y: float) -> dict[str, object]:
    position = {"x": x, "xref": along, "xanchor": "left", "y": y, "yref": "paper"}
    position["yanchor"] = "top" if along == "x" else "bottom"
    return {"text": f"<b>{charts.escaped(text)}</b>", "showarrow": False, **position}
