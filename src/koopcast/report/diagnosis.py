"""The backtest report's sections on where the errors lie."""

import numpy as np
import pandas as pd

from koopcast.evaluation.diagnosis import ForecastDay
from koopcast.evaluation.result import DECILES, Evaluation, Scores
from koopcast.report import charts
from koopcast.report.page import Html, chart, grid, number, remark, section, table, tag
from koopcast.report.past_forecasts import forecast_lines
from koopcast.scoring import metrics

_WORST_DAYS_SHOWN = 6
_SMOOTHED_DAYS = 28  # the width of the rolling mean over the forecasts' scores
_MIN_FORECASTS_TO_SMOOTH = 4  # the rolling mean is not drawn where its window holds fewer forecasts
_GROUP_FORMATS = {"days": "{:,.0f}", "wape": "{:.2f}%", "bias": "{:+.2f}%", "coverage": "{:.0f}%"}


def calendar_section(result: Scores) -> Html:
    """The errors by month, hour, type of day and holiday."""
    scores = result.metrics
    by_month = _error_and_bias_chart(scores["by_month"], "Month")
    by_hour = _error_and_bias_chart(scores["by_hour"], "Local hour")
    return section(
        "When does it miss?",
        remark("Bias is the forecast less the load, so above zero it forecast too much."),
        grid(chart(by_month), chart(by_hour)),
        _group_table("Type of day", scores["by_day_type"]),
        _group_table("Holiday or event", scores["by_holiday"])
        if scores["by_holiday"]
        else remark("No holiday was scored. They come from data.country and data.events."),
    )


def worst_days_section(result: Evaluation) -> Html:
    if not (days := result.diagnosis.worst_days(_WORST_DAYS_SHOWN)):
        return Html()
    return section("Which days were the worst?", grid(*(_day_cell(result, day) for day in days)))


def over_time_section(result: Evaluation) -> Html:
    load, origins = result.load, result.past_forecasts.origins
    if len(origins) < 2:
        return Html()
    times = charts.local_times(load.rows(0, int(origins[-1]) + 1), 0)[origins]
    scores = result.diagnosis.by_origin().set_axis(pd.DatetimeIndex(times))
    smooth = scores.rolling(f"{_SMOOTHED_DAYS}D", min_periods=_MIN_FORECASTS_TO_SMOOTH, center=True).mean()

    def score_chart(key: str, title: str, *more: charts.Trace) -> Html:
        dots = charts.dots("one forecast", times, scores[key]) | {"marker": {"color": charts.GREY, "size": 5}}
        means = [charts.line(f"{_SMOOTHED_DAYS}-day mean", times, smooth[key], charts.FORECAST, width=2)]
        traces = [dots, *(means if smooth[key].notna().any() else ()), *more]
        return chart(charts.figure(traces, "Origin", title, yaxis={"rangemode": "tozero"}, height=300, showlegend=True))

    ideal = charts.line("ideal", times[[0, -1]], [80, 80], charts.INK, dash="dot")
    return section(
        "Did it get better or worse?",
        score_chart("wape", "Error, % of load"),
        score_chart("coverage", "In 80% band, %", ideal),
    )


def reliability_section(result: Evaluation) -> Html:
    past, levels = result.past_forecasts, 100 * np.array(DECILES)
    scored = past.actual + past.forecast
    below = [100 * metrics.mean(metrics.where_known(past.actual <= result.band(level), scored)) for level in DECILES]
    traces = [
        charts.line("ideal", levels, levels, charts.INK, dash="dot"),
        charts.line("observed", levels, np.array(below), charts.FORECAST, width=2, mode="lines+markers"),
    ]
    return section(
        "Were the intervals honest?",
        remark("In this reliability diagram, an honest forecast lies on the dotted line."),
        grid(chart(charts.figure(traces, "Quantile, %", "Load below it, % of the time", height=380))),
    )


def _error_and_bias_chart(groups: dict[str, dict[str, float | None]], x_title: str) -> charts.Chart:
    traces = [
        charts.bars(name, groups, np.array([scores[key] for scores in groups.values()], dtype=float))
        | {"marker": {"color": colour}}
        for name, key, colour in (("error", "wape", charts.FORECAST), ("bias", "bias", charts.GREY))
    ]
    return charts.figure(
        traces,
        x_title,
        "% of load",
        xaxis={"type": "category", "dtick": 1 + len(groups) // 13},
        yaxis={"zeroline": True},
        height=300,
    )


def _group_table(heading: str, groups: dict[str, dict[str, float | None]]) -> Html:
    rows = (
        [name[0].upper() + name[1:], *(number(scores[key], form) for key, form in _GROUP_FORMATS.items())]
        for name, scores in groups.items()
    )
    return table([heading, "Days forecast", "WAPE", "Bias", "In 80% band"], rows)


def _day_cell(result: Evaluation, day: ForecastDay) -> Html:
    """A heading, a remark and a chart for one badly forecast day."""
    past, steps = result.past_forecasts, (day.series, day.origin, day.leads)
    origin, load = int(past.origins[day.origin]), result.load.take([day.series])
    times = charts.local_times(load.rows(origin + day.leads.start, origin + day.leads.stop), 0)
    lines = {"forecast": past.forecast[steps]}
    if result.rival is not None:
        lines[result.rival_name] = result.rival[steps]
    traces = [
        *charts.band("80% band", times, result.band(0.1)[steps], result.band(0.9)[steps], 0.2),
        charts.line("load", times, past.actual[steps], charts.INK, width=2),
        *forecast_lines(times, lines),
    ]
    series_prefix = f"{load.series[0]}, " if len(result.load.series) > 1 else ""
    verdict = f"Missed by {number(day.wape, '{:.1f}%')} of the load, with a bias of {number(day.bias, '{:+.1f}%')}"
    return tag(
        "div",
        tag("h3", f"{series_prefix}{pd.Timestamp(str(times[0])):%A %d %B %Y}"),
        remark(f"{verdict}. Made from readings to {load.label(origin)}."),
        chart(charts.figure(traces, "", load.unit or "Load", xaxis={"tickformat": "%H:%M"}, height=300)),
    )
