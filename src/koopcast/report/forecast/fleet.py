"""The report of a fleet in shards. It draws the total or the tree's parents, and lists the meters that need a look."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from koopcast.questions.answers import Answers
from koopcast.report.forecast.report import FleetDetails, ForecastReport
from koopcast.report.forecast.wording import with_plain_times
from koopcast.report.page import Html, alarm, data_notes, remark, section, table, tag, warning, write_page
from koopcast.scoring.past_forecasts import PastForecasts

_OUTCOMES = {"ok": "the model", "fallback": "a fallback", "skipped": "no forecast"}


class TopForecast(NamedTuple):
    """The forecast of a fleet's total, or of its tree's parents."""

    answers: Answers
    bundles: Collection[str] = ()  # those of its series that stand for meters; none for a total
    lately: PastForecasts | None = None
    lately_remark: str = ""  # says where those past forecasts come from


class Meters(NamedTuple):
    counts: Mapping[str, int]  # of each status, and of the series that are "noted"
    problems: list[list[str]]  # the first series that need a look: name, status, reason
    alerts: pd.DataFrame | None  # of the whole fleet


def write_fleet_report(
    path: Path, top: TopForecast | None, meters: Meters, notes: list[str], warnings: list[str], causes: Sequence[str]
) -> None:
    of_meters = _meters_section(meters.counts, meters.problems)
    if top is None:
        degraded = alarm("This forecast is degraded.", causes) if causes else ""
        content = degraded, *map(warning, warnings), of_meters, data_notes(notes)
        write_page(path, "Load forecast", "The forecast of each meter is in the tables.", *content)
        return
    lately, details = (
        top.lately or PastForecasts.none(top.answers.forecast.past),
        FleetDetails(meters.alerts, of_meters, top.bundles),
    )
    ForecastReport(top.answers, lately, top.lately_remark, fleet=details).write(path, notes, warnings, causes)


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
