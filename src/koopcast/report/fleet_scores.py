"""The report on a fleet's backtest or live record: all its series' scores, then charts of its total or parents."""

from pathlib import Path
from typing import Any

from koopcast.evaluation.result import Evaluation, Scores
from koopcast.report import diagnosis
from koopcast.report.backtest import (
    SCORES,
    error_sections,
    latest_section,
    peak_sections,
    score_cells,
    series_section,
    weather_caveats,
)
from koopcast.report.live import run_sections
from koopcast.report.page import Html, data_notes, remark, section, table, warning, write_page
from koopcast.report.past_forecasts import series_to_chart


def write_fleet_scores_report(
    path: Path,
    heading: tuple[str, str],
    scores: Scores,
    worst: list[list[Any]],
    top: Evaluation | None,
    notes: list[str],
    warnings: list[str],
) -> None:
    """`heading` is the title and the subtitle. `worst` has the name and the scores of each of the worst meters."""
    is_live = "runs" in scores.metrics
    meters = table(["Meter", *SCORES], ([name, *score_cells(own)] for name, own in worst))
    write_page(
        path,
        *heading,
        *map(warning, [*([] if is_live else weather_caveats(scores)), *warnings]),
        *error_sections(scores, remark(f"Each score is a mean over {scores.metrics['series_scored']:,} series.")),
        *(run_sections(scores) if is_live else ()),
        diagnosis.calendar_section(scores),
        *peak_sections(scores),
        section("Which meters were forecast worst?", meters, remark("The table of scores has every series.")),
        *(_top_sections(top) if top else ()),
        data_notes(notes),
    )


def _top_sections(top: Evaluation) -> list[Html]:
    charted, which = series_to_chart(top.past_forecasts), "the network's parents" if top.load.tree else "the total"
    return [
        series_section(top, charted, f"How good was the forecast of {which}?"),
        latest_section(top, charted, f"The latest forecasts of {which}"),
    ]
