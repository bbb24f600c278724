"""The tables that are written with each forecast."""

import pandas as pd

from koopcast.aggregation.peaks import PathSummary
from koopcast.distribution.distribution import Distribution

# The tables that only some forecasts have, with the columns by which each can be told from a user's file.
OPTIONAL_TABLES = {
    "periods.csv": ("series", "peak", "energy", "period"),
    "total.csv": ("series", "timestamp", "forecast", "q0.5"),
}


def forecast_tables(forecast: Distribution, summary: PathSummary) -> dict[str, pd.DataFrame]:
    """Each table by its file's name."""
    tables = {"forecast.csv": forecast.table(as_text=True), "peaks.csv": summary.peak_table(as_text=True)}
    if summary.periods:
        tables["periods.csv"] = summary.period_table(as_text=True)
    if summary.total is not None:
        tables["total.csv"] = summary.total_table()
    return tables
