"""The report on the forecasts that a job has issued."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopcast.evaluation.live import LiveEvaluation
from koopcast.evaluation.result import Scores
from koopcast.report import charts
from koopcast.report.backtest import SCORES, score_cells, score_sections
from koopcast.report.page import Html, chart, data_notes, number, remark, section, table, tag, warning, write_page
from koopcast.report.past_forecasts import LAST_WEEK, forecast_lines
from koopcast.report.selection import panel_name

_MOST_DAYS_LISTED = 400
_DEGRADED = "#cf222e"


def write_live_report(path: Path, result: LiveEvaluation, notes: list[str]) -> None:
    overall, *others = score_sections(result)
    title = f"Live record: {panel_name(result.load)}"
    sections = (overall, *run_sections(result), *others, data_notes(notes))
    write_page(path, title, live_subtitle(result), *map(warning, result.warnings), *sections)


def run_sections(result: Scores) -> list[Html]:
    return [_days_section(result), _degraded_section(result)]


def live_subtitle(result: Scores) -> str:
    days, runs = list(result.metrics["by_day"]), result.metrics["runs"]
    count, degraded = len(runs), sum(run["degraded"] for run in runs)
    span = " to ".join(dict.fromkeys(f"{pd.Timestamp(day):%d %b %Y}" for day in (days[0], days[-1])))
    return f"{count:,} forecast(s) as they were issued, {span}. {degraded or 'None'} of them came from a degraded run."


def health_table(result: Scores) -> list[list[str]]:
    """A header, and a row of scores for the sound runs and for the degraded. Empty if no run was degraded."""
    kinds = sorted(result.metrics["by_health"].items(), reverse=True)
    rows = [[kind, f"{scores['runs']:,}", *score_cells(scores)] for kind, scores in kinds]
    return [["Runs", "Count", *SCORES], *rows] if "degraded" in result.metrics["by_health"] else []


def _days_section(result: Scores) -> Html:
    by_day = result.metrics["by_day"]
    rivals = {result.metrics["rival"]["name"]: "wape_rival"} if "rival" in result.metrics else {}
    dates, is_degraded = np.array(list(by_day)), np.array([scores["degraded"] > 0 for scores in by_day.values()])
    keys = {"forecast": "wape", **rivals, LAST_WEEK: "wape_last_week"}
    errors = {name: np.array([scores[key] for scores in by_day.values()], dtype=float) for name, key in keys.items()}
    marks = charts.dots("degraded", dates[is_degraded], errors["forecast"][is_degraded])
    marks["marker"] = {"color": _DEGRADED, "size": 9, "symbol": "x"}
    traces = [*forecast_lines(dates, errors), *([marks] if is_degraded.any() else [])]
    figure = charts.figure(traces, "Day of issue", "Error, % of load", yaxis={"rangemode": "tozero"}, showlegend=True)

    def row(day: str, scores: dict[str, Any]) -> list[str]:
        rival = [number(scores[key], "{:.2f}%") for key in rivals.values()]
        mark = (
            ""
            if not scores["degraded"]
            else "degraded"
            if scores["runs"] == 1
            else f"{scores['degraded']} of {scores['runs']} degraded"
        )
        return [f"{pd.Timestamp(day):%a %d %b %Y}", *score_cells(scores), *rival, mark]

    header = ["Issued", *SCORES, *(f"WAPE of {name}" for name in rivals), ""]
    rows = [row(day, scores) for day, scores in list(by_day.items())[::-1][:_MOST_DAYS_LISTED]]
    return section(
        "How did each day's forecast do?",
        chart(figure),
        tag("details", tag("summary", "Day by day"), table(header, rows)),
    )


def _degraded_section(result: Scores) -> Html:
    if not (health := health_table(result)):
        return Html()
    degraded = [run for run in result.metrics["runs"][::-1] if run["degraded"]]
    rows = [
        [
            f"{pd.Timestamp(run['issued']):%a %d %b %Y %H:%M}".replace(" ", "\u00a0"),
            number(run["wape"], "{:.2f}%"),
            " ".join(map(_in_brief, run["causes"])),
        ]
        for run in degraded[:_MOST_DAYS_LISTED]
    ]
    return section(
        "Which runs were degraded?",
        table(health[0], health[1:]),
        tag("div", table(["Issued", "WAPE", "Why"], rows), class_="prose"),
        remark("metrics.json has each cause in full."),
        remark(f"And {len(degraded) - len(rows):,} earlier ones.") if len(degraded) > len(rows) else "",
    )


def _in_brief(cause: str) -> str:
    """The cause's first sentence. The later ones are details, and advice that is out of date by now."""
    return cause.partition(". ")[0].rstrip(".") + "."
