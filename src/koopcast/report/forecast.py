"""The forecast's report. It answers an operator's questions in the order that they are asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.peaks import PathSummary, with_total
from koopcast.config.durations import describe
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.operators.filters import repeat_through_gaps
from koopcast.report import charts
from koopcast.report.page import (
    Html,
    alarm,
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
from koopcast.report.past_forecasts import past_forecasts_chart
from koopcast.report.peaks import peak_table, periods_section
from koopcast.report.selection import charted_series, largest_first, panel_name, selection_remark
from koopcast.report.tree import tree_section
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts

# Where the past forecasts in a report come from.
HELD_OUT = "These days were kept out of the fit, but guided its settings. A backtest is the stricter test."
REPLAYED = (
    "The saved model made these forecasts of days after its fit, from readings whose faults are now known and set "
    "aside."
)
AS_ISSUED = "These are the job's own forecasts, one for each day, as they were issued. koopcast score has them all."
_PEAKS_ARE_HIGHER = "A day's peak tends to top the forecast line, since it can come at any of several hours."
# A series needs a look if its error is this many times that of last week repeated. A few forecasts are often somewhat
# worse by chance.
_WORSE_THAN_NAIVE = 1.5
_MAX_PROBLEMS_LISTED = 200
_NEGLIGIBLE_PART = 1e-5  # a part that stays below this share of the season's level is not shown
_PART_COLOURS = dict(
    zip(("day", "holiday", "week", "recent deviation", "other cycles", "weather"), charts.PALETTE, strict=False)
) | {"reconciliation": charts.GREY}


@dataclass(frozen=True)
class ForecastReport:
    forecast: Distribution
    summary: PathSummary
    past_forecasts: PastForecasts
    past_forecasts_remark: str  # says where they come from

    def write(self, path: Path, notes: list[str], warnings: list[str], causes: Sequence[str] = ()) -> None:
        """`causes` say what has degraded the forecast, and come first on the page."""
        forecast, past = self.forecast, self.forecast.past
        steps = 2 * max(forecast.window.horizon, 7 * past.day)
        charted = charted_series(past, steps, list(self._problems), among=forecast.active)
        parts = forecast.parts(charted)
        write_page(
            path,
            f"Load forecast: {panel_name(past)}",
            f"{forecast.description()}, by {forecast.config['name']}.",
            alarm("This forecast is degraded.", causes) if causes else "",
            *map(warning, warnings),
            self._total_section() if self.summary.total is not None else "",
            tree_section(forecast),
            *(self._overview_sections(charted) if len(past.series) > 1 else ()),
            chooser("Series", [(past.series[row], self._series_pane(row, parts.get(row))) for row in charted]),
            data_notes(notes),
        )

    @cached_property
    def _recent_wapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' WAPE for the model, and for last week repeated."""
        return self.past_forecasts.series_wapes()

    @cached_property
    def _peaks(self) -> pd.DataFrame:
        return self.summary.peak_table(as_text=True)

    @cached_property
    def _peak_rows(self) -> dict[str, np.ndarray]:
        """The positions of each series' rows in `_peaks`."""
        return dict(self._peaks.groupby("series").indices)

    @cached_property
    def _period_table(self) -> pd.DataFrame:
        return self.summary.period_table(as_text=True).set_index("series")

    def _periods_section(self, series: str) -> Html:
        if not self.summary.periods or series not in self._period_table.index:
            return Html()
        return periods_section(self._period_table.loc[[series]], self.forecast.past.unit)

    @cached_property
    def _bands(self) -> np.ndarray:
        """[series, lead, level], at the levels 0.05, 0.1, 0.5, 0.9 and 0.95."""
        return self.forecast.fan([0.05, 0.1, 0.5, 0.9, 0.95])

    def _total_section(self) -> Html:
        forecast, total, levels = self.forecast, self.summary.total, self.summary.levels
        assert total is not None and self.summary.total_point is not None
        past = forecast.past.take(np.flatnonzero(self.summary.contents.included))
        # Fill the gaps for this chart only. In a large panel, some series is missing at nearly every step.
        filled = repeat_through_gaps(torch.tensor(past.values), past.day).numpy()
        summed = replace(with_total(forecast.past).take([-1]), values=filled.sum(axis=0, keepdims=True))
        low, high = (total[:, levels.index(level)] for level in (0.1, 0.9))
        root = self.summary.contents.root
        point = np.where(np.isnan(low), np.nan, self.summary.total_point)
        name = self.summary.ahead.series[-1 if root is None else root]
        subject = f"the total of {len(past.series):,} series" if root is None else f"the load of {name}"
        joint_paths_remark = "The band comes from joint sample paths, so it allows for how the series move together."
        daily = section(
            f"What will {subject} be?",
            chart(_fan_chart(summed if root is None else past, 0, point, {"80% band": (low, high, 0.25)})),
            *map(remark, [self.summary.contents.description(), joint_paths_remark] if root is None else []),
            peak_table(self._peaks[self._peaks["series"] == name], forecast.past.unit),
        )
        return tag("div", daily, self._periods_section(name))

    @cached_property
    def _problems(self) -> dict[int, str]:
        """What is wrong with each series that needs a look, by the series' row. The most serious come first."""
        status = self.forecast.status
        ours, naive = self._recent_wapes
        problems: dict[int, str] = {}
        for state, label in (("skipped", "Not forecast: "), ("fallback", "Got a fallback: "), ("ok", "")):
            reasons = status["reason"][(status["status"] == state).to_numpy()].dropna()
            problems |= {series: label + reason for series, reason in reasons.items()}
        median_wape = np.nanmedian(ours) if np.isfinite(ours).any() else np.nan
        for series in largest_first(ours).tolist():
            if ours[series] > _WORSE_THAN_NAIVE * naive[series] and ours[series] > median_wape:
                text = f"it lately missed by {ours[series]:.1f}%, and last week repeated by only {naive[series]:.1f}%"
                problems[series] = f"{problems[series]}; {text}" if series in problems else text
        return problems

    def _overview_sections(self, charted: list[int]) -> tuple[Html, Html]:
        names, point = self.forecast.past.series, self._bands[..., 2]
        problems = [
            [names[series], why[0].upper() + why[1:]]
            for series, why in list(self._problems.items())[:_MAX_PROBLEMS_LISTED]
        ]
        unlisted = len(self._problems) - len(problems)
        rows = [
            [names[series], number(metrics.mean(point[series])), number(np.fmax.reduce(point[series]))]
            + [number(error[series], "{:.1f}%") for error in self._recent_wapes]
            for series in charted
        ]
        header = ["Series", "Mean forecast", "Highest", "Recent error", "Error of last week repeated"]
        age = self.forecast.window.issue - self.forecast.ahead.start
        fresh = (
            f"All have readings up to {describe(age.round('1min'))} before the issue" if age else "All are up to date"
        )
        no_problems = f"None. {fresh}, and none has lately done much worse than last week repeated."
        return (
            section(
                "Which series need a look?",
                tag("div", table(["Series", "Why"], problems), class_="prose") if problems else tag("p", no_problems),
                remark(f"And {unlisted:,} more; see status.csv.") if unlisted else "",
            ),
            section(
                "Series by series",
                table(header, rows),
                selection_remark(charted, len(self.forecast.active), "those that need a look, then the largest"),
            ),
        )

    def _series_pane(self, series: int, parts: dict[str, np.ndarray] | None) -> Html:
        past, bands, status = self.forecast.past, self._bands[series].T, self.forecast.status.iloc[series]
        shades = {"90% band": (bands[0], bands[4], 0.12), "80% band": (bands[1], bands[3], 0.2)}
        peaks = self._peaks.iloc[self._peak_rows.get(past.series[series], [])]
        in_window = ~np.isnan(bands[2])
        caveat = f"Forecast by {status['model']}: {status['reason']}." if pd.notna(status["reason"]) else None
        return tag(
            "div",
            warning(caveat) if caveat else "",
            section("What will the load be?", chart(_fan_chart(past, series, bands[2], shades))),
            section("When and how high is each day's peak?", peak_table(peaks, past.unit), remark(_PEAKS_ARE_HIGHER)),
            self._periods_section(past.series[series]),
            section("How sure is that?", tag("p", _band_width_text(bands[:, in_window], past))),
            section("Why?", *self._parts_content(series, parts, peaks)) if parts else "",
            section("How has this model done here lately?", *self._recent_errors_content(series)),
        )

    def _parts_content(self, series: int, parts: dict[str, np.ndarray], peaks: pd.DataFrame) -> list[Html]:
        """A chart of the parts that sum to the forecast, and a table of their values at each day's peak."""
        first, stop = self.forecast.window.leads[series].tolist()
        ahead = self.forecast.ahead.rows(first, stop)
        parts = {
            name: part[first:stop]
            for name, part in parts.items()
            if np.abs(part).max() > _NEGLIGIBLE_PART * np.abs(parts["season"]).max() or name == "season"
        }
        times, stamps = charts.local_times(ahead, series), list(ahead.places[series].iso(ahead.timestamps))
        lines = [
            charts.line(name, times, part, _PART_COLOURS.get(name)) for name, part in parts.items() if name != "season"
        ]
        typical_load = np.abs(self._bands[series, first:stop, 2]).mean()
        rows = []
        for stamp in peaks["peak_time"]:
            level, *added = (part[stamps.index(stamp)] for part in parts.values())
            cells = [
                number(level, like=typical_load),
                *(number(value, like=typical_load, signed=True) for value in added),
                number(level + sum(added), like=typical_load),
            ]
            rows.append([f"{pd.Timestamp(stamp):%a %d %b %H:%M}", *cells])
        return [
            tag("p", "The forecast is the season's level, plus these parts."),
            chart(
                charts.figure(
                    lines,
                    charts.clock_name(ahead, series),
                    f"Added to the level, {ahead.unit or 'load units'}",
                    yaxis={"zeroline": True},
                    showlegend=True,
                )
            ),
            table(["At the likeliest peak", *(name.capitalize() for name in parts), "Forecast"], rows),
        ]

    def _recent_errors_content(self, series: int) -> list[Html]:
        ours, naive = (error[series] for error in self._recent_wapes)
        if np.isnan(self.past_forecasts.forecast[series] + self.past_forecasts.actual[series]).all():
            return [tag("p", "There are no past forecasts of this series to go by.")]
        if np.isnan(ours):
            return [tag("p", "The load was zero throughout, so errors cannot be given as a share of it.")]
        verdict = ""
        if not np.isnan(naive):
            verdict = f" Last week repeated missed by {naive:.1f}%{', so it did better' if naive < ours else ''}."
        return [
            tag("p", f"It missed by {ours:.1f}% of the load.{verdict}"),
            chart(past_forecasts_chart(self.past_forecasts, series)),
            remark(self.past_forecasts_remark),
        ]


def _fan_chart(
    past: LoadData, series: int, point: np.ndarray, shades: dict[str, tuple[np.ndarray, np.ndarray, float]]
) -> charts.Chart:
    """The recent load, and then the forecast. `shades` gives each band's low edge, high edge and opacity."""
    origin = past.values.shape[1]
    shown = min(max(len(point), 7 * past.day), origin)
    span = past.take([series]).rows(origin - shown, origin + len(point))
    times = charts.local_times(span, 0)
    traces = [
        charts.line("load", times[:shown], span.values[0, :shown], charts.INK, width=1.5),
        *(trace for name, shade in shades.items() for trace in charts.band(name, times[shown:], *shade)),
        charts.line("forecast", times[shown:], point, charts.FORECAST),
    ]
    return charts.figure(traces, charts.clock_name(span, 0), past.unit or "Load")


def _band_width_text(bands: np.ndarray, past: LoadData) -> str:
    """A paragraph on the width of the 80% band. `bands` is [level, lead], at the levels of `ForecastReport._bands`."""
    _, low, point, high, _ = bands

    def width(leads: slice) -> str:
        half_width = metrics.ratio((high - low)[leads].mean() / 2, np.abs(point).mean())
        return number(100 * float(half_width), "\u00b1{:.1f}%")

    later = f", and {width(slice(-past.day, None))} on the last" if bands.shape[1] >= 2 * past.day else ""
    return (
        f"The load should stay inside the 80% band four times in five. The band spans {width(slice(past.day))} of the "
        f"mean load on the first day{later}. It is sized from errors on days that the fit had not seen, so it cannot "
        "allow for an event unlike any in the history."
    )
