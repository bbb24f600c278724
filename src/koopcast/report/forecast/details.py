"""The lower part of the page, for one series: the days ahead, how sure that is, and how the model has done."""

import numpy as np
import pandas as pd

from koopcast.report.forecast.day_chart import horizon_chart
from koopcast.report.forecast.peaks import peak_table
from koopcast.report.forecast.view import SeriesView
from koopcast.report.page import Html, chart, number, remark, section, tag
from koopcast.report.past_forecasts import past_forecasts_chart
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts

_PEAKS_ARE_HIGHER = "A day's peak tends to top the forecast line, since it can come at any of several hours."


def days_section(view: SeriesView, peaks: pd.DataFrame) -> Html:
    whose = f" of {view.name}" if len(view.answers.forecast.past.series) > 1 else ""
    return section(
        f"What will the load{whose} be?",
        chart(horizon_chart(view)),
        peak_table(peaks, view.span.unit, view.limits.get("threshold")),
        remark(_PEAKS_ARE_HIGHER),
    )


def band_section(view: SeriesView) -> Html:
    steps, day = view.wanted_steps, view.span.day
    (low, high), size = view.bands["80% band"], np.abs(view.point[steps]).mean()

    def width(chosen: np.ndarray) -> str:
        return number(100 * float(metrics.ratio((high - low)[chosen].mean() / 2, size)), "\u00b1{:.1f}%")

    later = f", and {width(steps[-day:])} on the last" if len(steps) >= 2 * day else ""
    text = (
        f"The load should stay inside the 80% band four times in five. The band spans {width(steps[:day])} of the "
        f"mean load on the first day{later}. It is sized from errors on days that the fit had not seen, so it cannot "
        "allow for an event unlike any in the history."
    )
    if view.row == -1:
        text += " The total's band comes from joint sample paths, so it allows for how the series move together."
    return section("How sure is that?", tag("p", text))


def lately_section(past: PastForecasts, row: int, ours: float, naive: float, source: str) -> Html:
    """`ours` and `naive` are the series' recent WAPEs. `source` says where the `past` forecasts come from."""
    heading = "How has this model done here lately?"
    if np.isnan(past.forecast[row] + past.actual[row]).all():
        return section(heading, tag("p", "There are no past forecasts of this series to go by."))
    if np.isnan(ours):
        return section(heading, tag("p", "The load was zero throughout, so errors cannot be given as a share of it."))
    verdict = f" Last week repeated missed by {naive:.1f}%{', so it did better' if naive < ours else ''}."
    text = f"It missed by {ours:.1f}% of the load.{'' if np.isnan(naive) else verdict}"
    return section(heading, tag("p", text), chart(past_forecasts_chart(past, row)), remark(source))
