"""The analysis report's section on an STL-ICEEMDAN decomposition."""

import pandas as pd

from koopcast.evaluation.analysis.common import Tables
from koopcast.report import charts
from koopcast.report.page import Html, chart, number, remark, section, table


def parts_section(tables: Tables, unit: str) -> Html:
    if "parts" not in tables:
        return Html()
    rows = [
        [
            mode.mode,
            charts.period_name(mode.period_hours),
            *(number(measure, "{:.2f}") for measure in (mode.sample_entropy, mode.mic)),
            mode.part.replace("_", " "),
        ]
        for mode in tables["intrinsic_modes"].itertuples()
    ]
    lags = tables["trend_autocorrelation"]
    correlation = charts.line("trend", lags["lag_hours"] / 24, lags["autocorrelation"], charts.BLUE)
    return section(
        "What are the load's parts?",
        remark(f"The four parts sum to the load, in {unit}."),
        chart(_stacked_chart(tables["parts"])),
        remark("STL's residual splits into these modes. Irregular ones that say little of the load count as complex."),
        table(["Mode", "Typical period", "Sample entropy", "MIC with the load", "Part"], rows),
        chart(_stacked_chart(tables["intrinsic_mode_courses"].dropna(axis=1, how="all"))),
        chart(charts.figure([correlation], "Lag, days", "The trend's autocorrelation", height=300)),
    )


def _stacked_chart(signals: pd.DataFrame) -> charts.Chart:
    """A panel for each column after `series` and `timestamp`. The panels are stacked, and share a time axis."""
    names, times = list(signals.columns[2:]), signals["timestamp"].str[:16]
    traces, axes = [], {}
    for row, name in enumerate(names, start=1):
        suffix = "" if row == 1 else row
        top = 1 - (row - 1) / len(names)
        traces.append(charts.line(name, times, signals[name], charts.BLUE, width=1, yaxis=f"y{suffix}"))
        title = {"text": name.replace("_", "<br>"), "font": {"size": 12}}
        axes[f"yaxis{suffix}"] = {
            "domain": [top - 0.85 / len(names), top],
            "title": title,
            "nticks": 4,
            "automargin": True,
        }
    layout: charts.Chart = axes | {"xaxis": {"anchor": "free", "position": 0}}
    return charts.figure(traces, showlegend=False, height=90 + 90 * len(names), **layout)
