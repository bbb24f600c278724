"""The backtest's report."""

from pathlib import Path
from typing import Any

import numpy as np

from koopcast.config.durations import describe
from koopcast.evaluation.result import DECILES, Evaluation
from koopcast.forecasting import metrics
from koopcast.report import charts
from koopcast.report.page import chart, chooser, data_notes, number, remark, section, table, warning, write_page
from koopcast.report.past_forecasts import error_by_lead_chart, past_forecasts_chart
from koopcast.report.selection import charted_series, panel_name

SCORE_HEADER = ["WAPE", "CRPS", "In 80% band", "WAPE of last week repeated"]
SCORE_REMARK = (
    "WAPE is the absolute error as a share of load. CRPS scores all the quantiles in the same unit. "
    "Lower is better for both."
)
_PEAK_SCORES = {
    "peak_wape": ("Error in the peak's size", "{:.2f}%"),
    "peak_time_error_hours": ("Mean error in its time", "{:.1f} h"),
    "peak_within_an_hour": ("Timed to within an hour", "{:.0f}%"),
    "peak_coverage": ("Peaks inside their 80% range", "{:.0f}%"),
    "energy_coverage": ("Daily energy inside its 80% range", "{:.0f}%"),
    "total_coverage": ("The panel's total inside its 80% band", "{:.0f}%"),
    "total_peak_coverage": ("The total's peaks inside their 80% range", "{:.0f}%"),
}


def write_backtest_report(path: Path, result: Evaluation, notes: list[str]) -> None:
    model = result.config["name"]
    load, past_forecasts, scores = result.load, result.past_forecasts, result.metrics
    band = np.stack([result.band(0.1), result.band(0.9)], axis=-1)
    by_range = [
        [describe(int(leads.split("-")[1]) * load.step), *score_cells(one)] for leads, one in scores["leads"].items()
    ]
    by_lead = error_by_lead_chart(
        load, {model: past_forecasts.forecast, "last week repeated": past_forecasts.naive}, past_forecasts.actual
    )
    charted = charted_series(load, metrics.wape(past_forecasts.forecast, past_forecasts.actual))
    by_series = [[label, *score_cells(scores["series"][load.series[at]])] for at, label in charted]
    peak_rows = [
        [label, number(scores["peaks"][name], form)]
        for name, (label, form) in _PEAK_SCORES.items()
        if name in scores["peaks"]
    ]
    write_page(
        path,
        f"Backtest of {model}",
        backtest_subtitle(result),
        *map(warning, result.warnings),
        section(
            "How large were the errors?",
            table(["Leads up to", *SCORE_HEADER], by_range),
            remark(SCORE_REMARK),
            chart(by_lead),
        ),
        section(
            "Were the intervals honest?",
            remark("An honest forecast lies on the dotted line."),
            chart(_reliability(result)),
        ),
        section("How good were the daily peaks?", table(["Over whole days", ""], peak_rows)),
        section("Series by series", table(["Series", *SCORE_HEADER], by_series)) if len(charted) > 1 else "",
        section(
            "The latest forecasts",
            chooser(
                "Series",
                [(label, chart(past_forecasts_chart(past_forecasts, at, band[at]))) for at, label in charted],
            ),
        ),
        data_notes(notes),
    )


def backtest_subtitle(result: Evaluation) -> str:
    load, origins = result.load, result.past_forecasts.origins
    return (
        f"{len(origins)} forecasts of {describe(result.past_forecasts.forecast.shape[-1] * load.step)} for "
        f"{panel_name(load)}, the first from "
        f"{load.label(origins[0])}. Each saw only the load before its origin."
    )


def score_cells(scores: dict[str, Any]) -> list[str]:
    forms = {"wape": "{:.2f}%", "crps": "{:.2f}%", "coverage": "{:.0f}%", "wape_last_week": "{:.2f}%"}
    return [number(scores[name], form) for name, form in forms.items()]


def _reliability(result: Evaluation) -> charts.Chart:
    actual, levels = result.past_forecasts.actual, 100 * np.array(DECILES)
    below = [100 * metrics.mean(np.where(np.isnan(actual), np.nan, actual <= result.band(level))) for level in DECILES]
    traces = [
        charts.line("ideal", levels, levels, charts.GREY, dash="dot"),
        charts.line("observed", levels, np.array(below), charts.BLUE, width=2, mode="lines+markers"),
    ]
    return charts.figure(traces, "Quantile, %", "Load below it, % of the time", height=300)
