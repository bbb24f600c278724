"""The report of a fleet in shards. It draws the total or the tree's parents, and lists the meters that need a look."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.questions.answers import Answers
from koopcast.report.forecast.report import HELD_OUT, FleetDetails, ForecastReport
from koopcast.report.forecast.wording import with_plain_times
from koopcast.report.page import Html, alarm, data_notes, remark, section, table, tag, warning, write_page
from koopcast.scoring.past_forecasts import PastForecasts

_OUTCOMES = {"ok": "the model", "fallback": "a fallback", "skipped": "no forecast"}


def write_fleet_report(
    path: Path,
    top: Answers | None,
    lately: PastForecasts | None,
    bundles: list[str],
    counts: Mapping[str, int],
    problems: list[list[str]],
    alerts: pd.DataFrame | None,
    notes: list[str],
    warnings: list[str],
    causes: list[str],
) -> None:
    """`top` is the forecast of the total or of the parents. The other arguments are those of a `FleetForecast`."""
    meters = _meters_section(counts, problems)
    if top is None:
        degraded = alarm("This forecast is degraded.", causes) if causes else ""
        write_page(
            path,
            "Load forecast",
            "The fleet has no total.",
            degraded,
            *map(warning, warnings),
            meters,
            data_notes(notes),
        )
        return
    past = top.forecast.past
    lately = lately or PastForecasts.of(past, np.array([past.steps.size]), np.full((len(past.series), 1, 1), np.nan))
    ForecastReport(top, lately, HELD_OUT, fleet=FleetDetails(alerts, meters, bundles)).write(
        path, notes, warnings, causes
    )


def _meters_section(counts: Mapping[str, int], problems: list[list[str]]) -> Html:
    summary = ", ".join(f"{counts[status]:,} got {outcome}" for status, outcome in _OUTCOMES.items() if counts[status])
    rows = ([name, _OUTCOMES[status], with_plain_times(reason)] for name, status, reason in problems)
    more = counts["noted"] - len(problems)
    return section(
        "Which meters need a look?",
        tag("p", f"Of all the series, {summary}.", "" if problems else " No meter has a note."),
        table(["Meter", "It got", "Note"], rows) if problems else "",
        remark(f"{more:,} more have a note, in the table of statuses.") if more else "",
    )
