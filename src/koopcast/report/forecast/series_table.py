"""A panel's table of series. series_table.js sorts, searches and folds it, and draws only the rows in view."""

import numpy as np

from koopcast.aggregation.peaks import FIELDS
from koopcast.aggregation.risks import SIDES
from koopcast.questions.answers import Answers
from koopcast.report import charts
from koopcast.report.page import Html, json_script, tag

_DIGITS = 7  # as many as the tables have


def risks_of(answers: Answers) -> tuple[np.ndarray, np.ndarray]:
    """[series]: the highest chance of passing a limit or the threshold on any day, and which. NaN for none."""
    count, days = len(answers.forecast.past.series), answers.summary.days
    chances = np.fmax.reduce(
        days[:count, :, [FIELDS.index(name) for name in ("chance", *(f"{side}_chance" for side in SIDES))]], axis=1
    )
    return np.fmax.reduce(chances, axis=1), np.nan_to_num(chances, nan=-1).argmax(axis=1)


def series_table(answers: Answers, errors: np.ndarray, problems: dict[int, str], panes: dict[int, int]) -> Html:
    """`errors` are the recent WAPEs. `problems` and `panes` are by row: what needs a look, and the pane's number."""
    forecast, summary, past = answers.forecast, answers.summary, answers.forecast.past
    rows, (chances, kinds) = np.arange(len(past.series)), risks_of(answers)
    firsts = np.array([day.leads.start for day in answers.focus])
    days = summary.days[rows, (summary.days[rows, :, FIELDS.index("first")] == firsts[:, None]).argmax(axis=1)]
    field = dict(zip(FIELDS, days.T.astype(float), strict=True))
    series = zip(answers.focus, past.values, summary.peaks_from_origin, strict=False)
    before = np.array([day.like_peak(readings, peaks) for day, readings, peaks in series])
    clocks = {place: place.wall_clock(forecast.ahead.timestamps).strftime("%H:%M") for place in set(past.places)}
    leads, parents = np.nan_to_num(field["peak_lead"], nan=-1).astype(int), past.tree.parents if past.tree else {}
    positions = dict(zip(past.series, rows.tolist(), strict=True))
    columns = {
        "name": past.series,
        "parent": [positions.get(parents.get(name, ""), -1) for name in past.series],
        "pane": [panes.get(row, -1) for row in rows.tolist()],
        "risk": charts.values(chances),
        "limit": charts.values(summary.limits[rows, kinds], _DIGITS),
        "isLower": (kinds == len(SIDES)).astype(int).tolist(),
        "peak": charts.values(field["peak"], _DIGITS),
        "low": charts.values(field["peak_low"], _DIGITS),
        "high": charts.values(field["peak_high"], _DIGITS),
        "time": [clocks[place][lead] if lead >= 0 else None for place, lead in zip(past.places, leads, strict=True)],
        "change": charts.values(np.round(100 * (field["peak"] / np.where(before > 0, before, np.nan) - 1), 1)),
        "error": charts.values(np.round(errors.astype(float), 1)),
        "note": [problems.get(row) for row in rows.tolist()],
    }
    search = tag("label", "Find a series ", Html('<input type="search" autocomplete="off">'))
    frame = tag("div", tag("table", tag("thead"), tag("tbody")), class_="table")
    return tag("div", search, frame, json_script({"unit": past.unit, "columns": columns}), class_="series-table")
