"""The tables that are written with each forecast."""

import pandas as pd

from koopcast.questions.answers import Answers, scenario_table

# The tables that only some forecasts have, with the columns by which each can be told from a user's file.
OPTIONAL_TABLES = {
    "periods.csv": ("series", "peak", "energy", "period"),
    "total.csv": ("series", "timestamp", "forecast", "q0.5"),
    "parts.csv": ("series", "timestamp", "part", "value"),
    "differences.csv": ("series", "against", "part", "percent"),
    "scenarios.csv": ("series", "timestamp", "forecast", "scenario"),
    "alerts.csv": ("series", "limit", "chance", "hours"),
}


def forecast_tables(answers: Answers) -> dict[str, pd.DataFrame]:
    """Each table by its file's name."""
    forecast, summary = answers.forecast, answers.summary
    tables = {"forecast.csv": forecast.table(as_text=True), "peaks.csv": answers.peak_table}
    if summary.periods:
        tables["periods.csv"] = summary.period_table(as_text=True)
    if summary.total is not None:
        tables["total.csv"] = summary.total_table()
    if answers.writes_parts:
        tables["parts.csv"] = answers.parts_table(as_text=True)
        tables["differences.csv"] = answers.differences_table(answers.previous)
    if answers.scenarios:
        tables["scenarios.csv"] = scenario_table(answers.scenarios, as_text=True)
    if forecast.past.limits is not None:
        tables["alerts.csv"] = summary.alert_table(as_text=True)
    return tables


def alerts_line(tables: dict[str, pd.DataFrame]) -> str | None:
    """A line for the terminal, if there is any alert."""
    if (alerts := tables.get("alerts.csv")) is None or alerts.empty:
        return None
    first = alerts.iloc[0]
    return (
        f"{len(alerts):,} alert(s). The likeliest: {first['series']!r} has a {first['chance']:.0%} chance of passing "
        f"its {first['limit']} limit of {first['value']:g} on {first['date']}."
    )
