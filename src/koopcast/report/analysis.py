"""The report of `koopcast analyze`."""

from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.evaluation.analysis.common import Tables
from koopcast.prediction.fitted_model import FittedModel
from koopcast.report import charts
from koopcast.report.kernel import kernel_sections
from koopcast.report.page import Html, chart, chooser, data_notes, number, remark, section, table, tag, write_page
from koopcast.report.parts import parts_section
from koopcast.report.selection import charted_series, selection_remark
from koopcast.report.weather_effect import weather_effect_section

_POINTS_A_PANE = 8000  # roughly the number of points in one series' charts of modes and windows


def write_analysis_report(path: Path, load: LoadData, tables: Tables, fitted: FittedModel, notes: list[str]) -> None:
    unit = load.unit or "load units"

    def pane(series: str) -> Html:
        series_tables = {name: rows[rows["series"] == series] for name, rows in tables.items() if "series" in rows}
        return tag(
            "div",
            weather_effect_section(series_tables, load, fitted.climate is not None),
            parts_section(series_tables, unit),
            _modes_section(series_tables, unit),
            _unusual_days_section(series_tables, unit),
            _windows_section(series_tables, unit),
        )

    charted = charted_series(load, _POINTS_A_PANE)
    panes = [(load.series[row], pane(load.series[row])) for row in charted]
    write_page(
        path,
        f"Analysis by {fitted.config['name']}",
        f"{load!r}.",
        *kernel_sections(tables),
        selection_remark(charted, len(load.series), "the largest"),
        chooser("Series", panes),
        data_notes(notes),
    )


def _modes_section(tables: Tables, unit: str) -> Html:
    spectrum, modes = tables["spectrum"], tables["modes"].dropna(subset="period_hours").head(40)
    traces = [
        charts.line("Fourier spectrum", spectrum["period_hours"], spectrum["amplitude"], charts.GREY, width=1),
        charts.dots("strongest modes", modes["period_hours"], modes["amplitude"], charts.BLUE),
    ]
    figure = charts.figure(
        traces,
        "Period",
        f"Amplitude, {unit}",
        xaxis=charts.PERIOD_AXIS,
        yaxis={"type": "log", "dtick": 1},
        hovermode="closest",
    )
    rows = [[charts.period_name(mode.period_hours), number(mode.amplitude)] for mode in modes.head(6).itertuples()]
    return section("Which cycles make up the load?", chart(figure), table(["Period", f"Amplitude, {unit}"], rows))


def _unusual_days_section(tables: Tables, unit: str) -> Html:
    days = tables["unusual_days"].head(15).fillna({"holiday": ""})
    daily = _daily_means(tables["forcing"])
    traces = [
        charts.line("daily mean", daily.index, daily, charts.INK, width=1),
        charts.dots("unusual days", days["date"], days["mean_forcing"], charts.ORANGE, days["holiday"]),
    ]
    rows = [
        [f"{pd.Timestamp(day.date):%a %d %b %Y}", number(day.score, "{:.1f}"), number(day.mean_forcing), day.holiday]
        for day in days.itertuples()
    ]
    return section(
        "Which days were unusual?",
        remark("Forcing is the load less what the model expected at the midnight before, had it been no holiday."),
        chart(charts.figure(traces, y=f"Forcing, {unit}", hovermode="closest")),
        table(["Day", "Times the usual forcing", f"Mean forcing, {unit}", "Holiday"], rows),
    )


def _windows_section(tables: Tables, unit: str) -> Html:
    # The bins run from about two hours to three months, twenty to each doubling. One bin is centred on 24 hours.
    edges = 24 * 2 ** (np.arange(-72.5, 130) / 20)
    counts, _ = np.histogram(tables["eigenvalues"]["period_hours"].to_numpy(dtype=float), edges)
    style = {"fill": "tozeroy", "width": 1}
    histogram = charts.line("eigenvalues", np.repeat(edges, 2)[1:-1], np.repeat(counts, 2), charts.BLUE, **style)
    shapes = [
        charts.line(
            f"no. {rank}", rows["hour"] / 24, rows["value"], visible=True if rank in (1, 3, 5) else "legendonly"
        )
        for rank, rows in tables["trajectories"].groupby("trajectory")
    ]
    daily = _daily_means(tables["delay_forcing"])
    return section(
        "Do the cycles hold from month to month?",
        remark("optDMD was fitted to each sliding window, with no calendar. Lasting cycles come up again and again."),
        chart(charts.figure([histogram], "Period", "Eigenvalues found", xaxis=charts.PERIOD_AXIS, height=300)),
        remark("It works on the principal component trajectories: the shapes that best sum up any stretch of load."),
        chart(charts.figure(shapes, "Days", height=300)),
        remark("What its one-step forecast misses is its forcing."),
        chart(
            charts.figure(
                [charts.line("forcing", daily.index, daily, charts.INK, width=1)], y=f"Mean size, {unit}", height=300
            )
        ),
    )


def _daily_means(forcing: pd.DataFrame) -> pd.Series:
    return forcing.groupby(forcing["timestamp"].astype(str).str[:10])["forcing"].mean()
