"""The backtest's report."""

import math
from pathlib import Path
from typing import Any

from koopcast.config.durations import describe
from koopcast.errors import listing
from koopcast.evaluation.result import Evaluation, Scores
from koopcast.report import diagnosis
from koopcast.report.alerts import alerts_section
from koopcast.report.page import (
    Html,
    chart,
    chooser,
    data_notes,
    number,
    remark,
    section,
    table,
    tag,
    warning,
    write_page,
)
from koopcast.report.past_forecasts import LAST_WEEK, error_by_lead_chart, past_forecasts_chart, series_to_chart
from koopcast.report.selection import panel_name, selection_remark
from koopcast.scoring import metrics

SCORE_REMARK = (
    "WAPE is the absolute error as a share of load, and bias is the error with its sign. CRPS scores all the quantiles "
    "in the same unit. Nearer zero is better for each."
)
# By column heading: the score's key in the metrics, and its format.
SCORES = {
    "WAPE": ("wape", "{:.2f}%"),
    "Bias": ("bias", "{:+.2f}%"),
    "CRPS": ("crps", "{:.2f}%"),
    "In 80% band": ("coverage", "{:.0f}%"),
    f"WAPE of {LAST_WEEK}": ("wape_last_week", "{:.2f}%"),
}
# By the score's key in the metrics: the row's label, and its format.
_PEAK_SCORES = {
    "peak_wape": ("Error in the peak's size", "{:.2f}%"),
    "peak_too_high": ("Forecast above the true peak", "{:.0f}%"),
    "peak_time_error_hours": ("Mean error in its time", "{:.1f} h"),
    "peak_within_an_hour": ("Timed to within an hour", "{:.0f}%"),
    "peak_coverage": ("Peaks inside their 80% range", "{:.0f}%"),
    "energy_wape": ("Error in the day's energy", "{:.2f}%"),
    "energy_coverage": ("Daily energy inside its 80% range", "{:.0f}%"),
    "total_coverage": ("The panel's total inside its 80% band", "{:.0f}%"),
    "total_peak_coverage": ("The total's peaks inside their 80% range", "{:.0f}%"),
}
# Laid out like `SCORES`.
_PERIOD_SCORES = {
    "Scored": ("count", "{:,.0f}"),
    "Energy's error": ("energy_wape", "{:.2f}%"),
    "Energy in 80% range": ("energy_coverage", "{:.0f}%"),
    "Peak's error": ("peak_wape", "{:.2f}%"),
    "Peak in 80% range": ("peak_coverage", "{:.0f}%"),
}


def write_backtest_report(path: Path, result: Evaluation, notes: list[str]) -> None:
    warnings = map(warning, [*weather_caveats(result), *result.warnings])
    title, subtitle = f"Backtest of {result.config['name']}", backtest_subtitle(result)
    write_page(path, title, subtitle, *warnings, *score_sections(result), data_notes(notes))


def score_sections(result: Evaluation) -> list[Html]:
    """The sections that a backtest's report shares with a job's live record. The first has the overall scores."""
    model, past = result.config["name"], result.past_forecasts
    rival = {} if result.rival is None else {result.rival_name: result.rival}
    naive = metrics.where_known(past.naive, past.forecast)
    by_lead = error_by_lead_chart(result, {model: past.forecast, **rival, LAST_WEEK: naive})
    charted = series_to_chart(past)
    return [
        *error_sections(result, chart(by_lead) if by_lead else Html()),
        _rival_section(result),
        diagnosis.calendar_section(result),
        diagnosis.worst_days_section(result),
        diagnosis.over_time_section(result),
        diagnosis.reliability_section(result),
        *peak_sections(result),
        series_section(result, charted) if len(charted) > 1 else Html(),
        latest_section(result, charted),
    ]


def error_sections(result: Scores, *more: Html) -> list[Html]:
    header, *rows = score_table(result)
    return [
        section("How large were the errors?", table(header, rows), remark(SCORE_REMARK), *more),
        _table_section("How large were they at each level of the network?", level_table(result)),
    ]


def peak_sections(result: Scores) -> list[Html]:
    peaks = result.metrics["peaks"]
    rows = [[label, number(peaks[name], form)] for name, (label, form) in _PEAK_SCORES.items() if name in peaks]
    return [
        section("How good were the daily peaks?", table(["Over whole days", ""], rows)),
        alerts_section(result.metrics.get("alerts")),
        _table_section("How good were the whole periods?", period_table(result, by_position=True)),
    ]


def latest_section(result: Evaluation, charted: list[int], heading: str = "The latest forecasts") -> Html:
    past, band = result.past_forecasts, (result.band(0.1), result.band(0.9))
    lines = {"forecast": past.forecast} | ({} if result.rival is None else {result.rival_name: result.rival})
    latest = [(past.load.series[row], chart(past_forecasts_chart(past, row, lines, band))) for row in charted]
    return section(heading, chooser("Series", latest))


def backtest_subtitle(result: Evaluation) -> str:
    load, origins = result.load, result.past_forecasts.origins
    plan, days = result.config["backtest"], result.config["days"]
    length = describe(result.metrics["horizon_steps"] * load.step)
    refits = {True: ", fitted again for each", False: ""}.get(plan["refit"], f", fitted again every {plan['refit']}")
    if days:
        length = "the next day" if days == [1, 1] else list(result.lead_ranges)[-1] + " after the issue"
    forecasts = f"{len(origins)} forecasts of {length} for {panel_name(load)}{refits}"
    if result.weather == "as issued":
        forecasts += ", on weather as it was issued"
    if result.issues is None:
        return f"{forecasts}, the first from {load.label(origins[0])}. Each saw only the load before its origin."
    issued = load.places[0].iso(result.issues[:1])[0]
    return f"{forecasts}. The first was issued at {issued}, and saw only the readings up to {load.label(origins[0])}."


def weather_caveats(result: Scores) -> list[str]:
    """A warning if the backtest used observed weather; otherwise an empty list."""
    observed = (
        f"This backtest used observed weather: {listing(result.covariate_names)} as they turned out, and "
        "not as they were forecast. Real errors will be larger. For a fair test, give past forecasts in data.weather, "
        "with an issued column."
    )
    return [observed] if result.metrics["weather"] == "observed" else []


def score_table(result: Scores) -> list[list[str]]:
    """A header, and a row of scores for each range of leads."""
    rows = ([label, *score_cells(result.metrics["leads"][key])] for key, label in result.lead_labels.items())
    return [["Leads", *SCORES], *rows]


def level_table(result: Scores) -> list[list[str]]:
    """A header, and a row of scores for each level of the tree. Empty if the load has no tree."""
    labels = {"0": "top", "leaves": "all leaves"}
    rows = [
        [labels.get(level, f"{level} below"), f"{scores['series']:,}", *score_cells(scores)]
        for level, scores in result.metrics.get("levels", {}).items()
    ]
    return [["Level", "Series", *SCORES], *rows] if rows else []


def period_table(result: Scores, by_position: bool = False) -> list[list[str]]:
    """A header, and a row of scores for each kind of period. Empty if no periods were asked for.

    `by_position` adds rows for the first, second and later period of each forecast.
    """

    def row(label: str, scores: dict[str, Any]) -> list[str]:
        return [label, *(number(scores[key], form) for key, form in _PERIOD_SCORES.values())]

    rows = []
    for period, scores in result.metrics.get("periods", {}).items():
        rows.append(row(period, scores))
        if by_position and len(scores["ahead"]) > 1:
            for position, position_scores in scores["ahead"].items():
                rows.append(row(f"{period} {position} of a forecast", position_scores))
    return [["Period", *_PERIOD_SCORES], *rows] if rows else []


def rival_verdict(result: Scores, model: str) -> str | None:
    """Two sentences on whether the model beats the rival. None if no rival has a score."""
    scores = result.metrics.get("rival")
    if scores is None or scores["wape"] is None:
        return None
    name, gap, low, high = (scores[key] for key in ("name", "gap", "gap_low", "gap_high"))
    steps = (
        "the same steps" if scores["share"] == 100 else f"the {math.floor(scores['share'])}% of steps that both have"
    )
    errors = f"On {steps}, {name} missed by {scores['wape']:.2f}% and {model} by {scores['our_wape']:.2f}%"
    if low is None:
        return f"{errors}. There are too few origins to tell that gap from luck."
    verdict = "could be luck" if low <= 0 <= high else f"favours {model if gap > 0 else name}"
    return f"{errors}. The gap, {gap:+.2f} (95% interval {low:+.2f} to {high:+.2f}), {verdict}."


def _table_section(heading: str, rows: list[list[str]]) -> Html:
    return section(heading, table(rows[0], rows[1:])) if rows else Html()


def _rival_section(result: Evaluation) -> Html:
    if (verdict := rival_verdict(result, result.config["name"])) is None:
        return Html()
    biases = (number(result.metrics["rival"][key], "{:+.2f}%") for key in ("bias", "our_bias"))
    return section(
        f"Does it beat {result.rival_name}?",
        tag("p", verdict, " Their biases were {} and {}.".format(*biases)),
        remark(
            "The rival is scored as it stood when each of our forecasts was issued."
            if result.is_rival_as_issued
            else "The rival is scored as it was given, with one value for each step, whatever our lead."
        ),
    )


def series_section(result: Evaluation, charted: list[int], heading: str = "Series by series") -> Html:
    scores, names = result.metrics, [result.load.series[series] for series in charted]
    header, rows = ["Series", *SCORES], [[name, *score_cells(scores["series"][name])] for name in names]
    if "rival" in scores:
        header.append(f"WAPE of {result.rival_name}")
        rows = [[*row, number(scores["rival"]["series"][row[0]]["wape"], "{:.2f}%")] for row in rows]
    shown = selection_remark(charted, len(result.load.series), "the worst, then the largest")
    return section(heading, table(header, rows), shown)


def score_cells(scores: dict[str, Any]) -> list[str]:
    return [number(scores[key], form) for key, form in SCORES.values()]
