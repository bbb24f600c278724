"""The analysis report's section on how much of the load was weather."""

import pandas as pd

from koopcast.data import units
from koopcast.data.load_data import LoadData
from koopcast.evaluation.analysis.common import Tables
from koopcast.report import charts
from koopcast.report.page import Html, chart, number, remark, section, table
from koopcast.weather.climate import covers_seasons

_MOST_MONTHS_LISTED = 24
_MOST_BINS = 20  # of the day's mean temperature, for the line through the days
_LEAST_DAYS_A_BIN = 8
_WHOLE_DAY_HOURS = 23


def weather_effect_section(tables: Tables, load: LoadData, has_climate: bool) -> Html:
    if "weather_months" not in tables or tables["weather_months"].empty:
        return Html()
    months, unit = tables["weather_months"].tail(_MOST_MONTHS_LISTED), units.for_measure(load.unit, units.ENERGY)
    labels, size = pd.to_datetime(months["month"]).dt.strftime("%b %Y"), months["actual"].abs().mean()
    share = 100 * months["weather_effect"] / months["at_normal_weather"].abs()
    rows = [
        [
            label + ("" if month.hours > 27 * 24 else f" ({month.hours / 24:.2g} days of it)"),
            number(month.actual, like=size),
            number(month.weather_effect, like=size, signed=True),
            number(percent, "{:+.1f}%"),
            number(month.at_normal_weather, like=size),
        ]
        for label, percent, month in zip(labels, share, months.itertuples(), strict=True)
    ]
    normal = "the season's weather in the history that the model was fitted on"
    if not (has_climate or covers_seasons(load)):
        normal = "the weather of these weeks, since a normal for each season needs a year of history"
    energy = f"Energy, {unit}" if unit else "Energy"
    bars = charts.bars("weather effect", labels, share)
    return section(
        "How much was weather?",
        remark(f"The weather effect is the load less what it would have been in normal weather. Normal is {normal}."),
        chart(charts.figure([bars], y="Weather effect, % of the load", yaxis={"zeroline": True}, height=300)),
        table(["Month", energy, "Weather effect", "As a share", "At normal weather"], rows[::-1]),
        *_response_content(tables["weather_days"], energy),
    )


def _response_content(days: pd.DataFrame, energy: str) -> list[Html]:
    if "temperature" not in days or (days := days[days["hours"] >= _WHOLE_DAY_HOURS].dropna()).empty:
        return []
    bins = pd.qcut(days["temperature"].rank(method="first"), max(min(len(days) // _LEAST_DAYS_A_BIN, _MOST_BINS), 1))
    curve = days.groupby(bins, observed=True)[["temperature", "temperature_effect"]].mean()
    dots = charts.dots("days", days["temperature"], days["temperature_effect"], charts.GREY, days["date"])
    dots["marker"]["size"] = 5
    line = charts.line("mean response", curve["temperature"], curve["temperature_effect"], charts.BLUE, width=3)
    axes = {"hovermode": "closest", "yaxis": {"zeroline": True}}
    return [
        remark("The response to temperature: what it added to each day, against a day at the history's mean."),
        chart(
            charts.figure([dots, line], "The day's mean temperature", f"Added {energy[0].lower()}{energy[1:]}", **axes)
        ),
    ]
