"""The forcing as the fitted model sees it, and the days when it was strongest."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from koopcast.data.calendar import holiday_names
from koopcast.data.load_data import stamp_column
from koopcast.data.panel import Windows
from koopcast.evaluation.analysis.common import AnalysisInput, Tables, long_table

_DAYS_LISTED = 25  # for each series
_SURROUNDING_DAYS = "57D"  # a day and the four weeks on each side of it


def forcing_tables(given: AnalysisInput) -> Tables:
    """The tables "forcing" and "unusual_days".

    Forcing is the load minus the forecast that the model makes at the midnight before, with holidays hidden from it.
    """
    load, expected = given.load, _expected_load(given)
    stamps = np.asarray(stamp_column(load.places, load.timestamps, as_text=True)).reshape(expected.shape)
    forcing = long_table(load.series, timestamp=stamps, load=load.values, forcing=load.values - expected)
    ranked = [_ranked_days(given, row, expected[row]) for row in range(len(load.series))]
    return {"forcing": forcing.dropna(), "unusual_days": pd.concat(ranked, ignore_index=True)}


def _expected_load(given: AnalysisInput) -> np.ndarray:
    """[series, time]: forecasts from each local midnight, on a calendar with no holidays. The first week is NaN.

    A model whose horizon is under a day forecasts again each time that its horizon ends.
    """
    calendar, predictor = given.panel.calendar, given.chunk.predictor
    panel, horizon = replace(given.panel, calendar=calendar.ordinary()), predictor.shape.horizon
    expected = torch.full((len(panel.load), panel.steps + horizon), torch.nan)
    for place, days in enumerate(calendar.days):
        midnights = days.floor().diff().nonzero()[:, 0] + 1
        origins = (midnights[:, None] + torch.arange(0, panel.day, horizon)).unique()
        origins = origins[(origins >= 7 * panel.day) & (origins < panel.steps)]
        points = predictor.points(Windows.at(panel, origins, horizon))
        in_place = panel.place == place
        for index, origin in enumerate(origins.tolist()):
            expected[in_place, origin : origin + horizon] = points[in_place, index]
    return given.chunk.scaler.unscale(expected[:, : panel.steps].double().numpy())


def _ranked_days(given: AnalysisInput, series: int, expected: np.ndarray) -> pd.DataFrame:
    """One series' most unusual days. The score is the day's mean absolute forcing, as a multiple of the usual."""
    load, place = given.load, given.load.places[series]
    forcing = load.values[series] - expected
    rows = pd.DataFrame({"mean": forcing, "size": np.abs(forcing)}, index=place.wall_clock(load.timestamps).normalize())
    grouped = rows.dropna().groupby(level=0)
    days = grouped.mean()[grouped.size() >= given.panel.day // 2]
    # Compare each day with the weeks around it. Otherwise the days of a stormy season would fill the list.
    usual = days["size"].rolling(_SURROUNDING_DAYS, center=True).median()
    days = days.assign(score=days["size"] / usual.where(usual > 0)).nlargest(_DAYS_LISTED, "score")
    names = holiday_names(place.country, range(load.timestamps[0].year - 1, load.timestamps[-1].year + 2))

    def holiday(day: pd.Timestamp) -> str | None:
        shifts = ((0, ""), (-1, "day after "), (1, "day before "))
        dates = ((prefix, (day + pd.Timedelta(days=shift)).date()) for shift, prefix in shifts)
        return next((prefix + names[date] for prefix, date in dates if date in names), None)

    return pd.DataFrame(
        {
            "series": load.series[series],
            "rank": np.arange(1, len(days) + 1),
            "date": days.index.strftime("%Y-%m-%d"),
            "score": days["score"].to_numpy(),
            "mean_forcing": days["mean"].to_numpy(),
            "holiday": [holiday(day) for day in days.index],
        }
    )
