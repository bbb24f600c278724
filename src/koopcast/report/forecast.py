"""The forecast's report. It answers an operator's questions in the order that they are asked."""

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
from koopcast.report.selection import charted_series, panel_name, selection_remark, worst_first
from koopcast.report.tree import tree_section
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts

_HELD_OUT = "These days were kept out of the fit, but guided its settings. A backtest is the stricter test."
_SINCE_FIT = (
    "The saved model made these forecasts of days after its fit, from readings whose faults are now known and set "
    "aside."
)
_PEAKS_ARE_HIGHER = "A day's peak tends to top the forecast line, since it can come at any of several hours."
_WORSE_THAN_NAIVE = 1.5  # a few forecasts are often somewhat worse by chance
_MOST_TROUBLES = 200
_PART_COLOURS = dict(
    zip(("day", "holiday", "week", "recent deviation", "other cycles", "weather"), charts.PALETTE, strict=False)
) | {"reconciliation": charts.GREY}


@dataclass(frozen=True)
class ForecastReport:
    forecast: Distribution
    summary: PathSummary
    past_forecasts: PastForecasts
    live: bool  # whether the past_forecasts is of days since the fit

    def write(self, path: Path, notes: list[str], warnings: list[str]) -> None:
        forecast, past = self.forecast, self.forecast.past
        steps = 2 * max(forecast.window.horizon, 7 * past.day)
        charted = charted_series(past, steps, list(self._troubles), among=forecast.active)
        parts = forecast.parts(charted)
        write_page(
            path,
            f"Load forecast: {panel_name(past)}",
            f"{forecast.description()}, by {forecast.config['name']}.",
            *map(warning, warnings),
            self._total() if self.summary.total is not None else "",
            tree_section(forecast),
            *(self._overview(charted) if len(past.series) > 1 else ()),
            chooser("Series", [(past.series[at], self._pane(at, parts.get(at))) for at in charted]),
            data_notes(notes),
        )

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        return self.past_forecasts.series_wapes()

    @cached_property
    def _peaks(self) -> pd.DataFrame:
        return self.summary.peak_table(as_text=True)

    @cached_property
    def _peak_rows(self) -> dict[str, np.ndarray]:
        return dict(self._peaks.groupby("series").indices)

    @cached_property
    def _period_table(self) -> pd.DataFrame:
        return self.summary.period_table(as_text=True).set_index("series")

    def _periods(self, series: str) -> Html:
        if not self.summary.periods or series not in self._period_table.index:
            return Html()
        return periods_section(self._period_table.loc[[series]], self.forecast.past.unit)

    @cached_property
    def _bands(self) -> np.ndarray:
        return self.forecast.fan([0.05, 0.1, 0.5, 0.9, 0.95])

    def _total(self) -> Html:
        forecast, total, levels = self.forecast, self.summary.total, self.summary.levels
        assert total is not None and self.summary.total_point is not None
        past = forecast.past.take(np.flatnonzero(self.summary.contents.included))
        # Gaps are filled for this chart alone, since some series of a large panel always has one.
        filled = repeat_through_gaps(torch.tensor(past.values), past.day).numpy()
        summed = replace(with_total(forecast.past).take([-1]), values=filled.sum(axis=0, keepdims=True))
        low, high = (total[:, levels.index(level)] for level in (0.1, 0.9))
        root, point = self.summary.contents.root, np.where(np.isnan(low), np.nan, self.summary.total_point)
        name = self.summary.ahead.series[-1 if root is None else root]
        whole = f"the total of {len(past.series):,} series" if root is None else f"the load of {name}"
        joint = "The band comes from joint sample paths, so it allows for how the series move together."
        daily = section(
            f"What will {whole} be?",
            chart(_fan(summed if root is None else past, 0, point, {"80% band": (low, high, 0.25)})),
            *map(remark, [self.summary.contents.description(), joint] if root is None else []),
            peak_table(self._peaks[self._peaks["series"] == name], forecast.past.unit),
        )
        return tag("div", daily, self._periods(name))

    @cached_property
    def _troubles(self) -> dict[int, str]:
        """What is wrong with each series that needs a look, with the gravest first."""
        status, (ours, naive) = self.forecast.status, self._errors
        found: dict[int, str] = {}
        for state, label in (("skipped", "Not forecast: "), ("fallback", "Got a fallback: "), ("ok", "")):
            reasons = status["reason"][(status["status"] == state).to_numpy()].dropna()
            found |= {at: label + reason for at, reason in reasons.items()}
        usual = np.nanmedian(ours) if np.isfinite(ours).any() else np.nan
        for at in worst_first(ours).tolist():
            if ours[at] > _WORSE_THAN_NAIVE * naive[at] and ours[at] > usual:
                text = f"it lately missed by {ours[at]:.1f}%, and last week repeated by only {naive[at]:.1f}%"
                found[at] = f"{found[at]}; {text}" if at in found else text
        return found

    def _overview(self, charted: list[int]) -> tuple[Html, Html]:
        names, point = self.forecast.past.series, self._bands[..., 2]
        troubles = [[names[at], why[0].upper() + why[1:]] for at, why in list(self._troubles.items())[:_MOST_TROUBLES]]
        more = len(self._troubles) - len(troubles)
        rows = [
            [names[at], number(metrics.mean(point[at])), number(np.fmax.reduce(point[at]))]
            + [number(error[at], "{:.1f}%") for error in self._errors]
            for at in charted
        ]
        header = ["Series", "Mean forecast", "Highest", "Recent error", "Error of last week repeated"]
        age = self.forecast.window.issue - self.forecast.ahead.start
        fresh = (
            f"All have readings up to {describe(age.round('1min'))} before the issue" if age else "All are up to date"
        )
        none = f"None. {fresh}, and none has lately done much worse than last week repeated."
        return (
            section(
                "Which series need a look?",
                tag("div", table(["Series", "Why"], troubles), class_="prose") if troubles else tag("p", none),
                remark(f"And {more:,} more; see status.csv.") if more else "",
            ),
            section(
                "Series by series",
                table(header, rows),
                selection_remark(charted, len(self.forecast.active), "those that need a look, then the largest"),
            ),
        )

    def _pane(self, at: int, parts: dict[str, np.ndarray] | None) -> Html:
        past, bands, status = self.forecast.past, self._bands[at].T, self.forecast.status.iloc[at]
        shades = {"90% band": (bands[0], bands[4], 0.12), "80% band": (bands[1], bands[3], 0.2)}
        peaks, wanted = self._peaks.iloc[self._peak_rows.get(past.series[at], [])], ~np.isnan(bands[2])
        caveat = f"Forecast by {status['model']}: {status['reason']}." if pd.notna(status["reason"]) else None
        return tag(
            "div",
            warning(caveat) if caveat else "",
            section("What will the load be?", chart(_fan(past, at, bands[2], shades))),
            section("When and how high is each day's peak?", peak_table(peaks, past.unit), remark(_PEAKS_ARE_HIGHER)),
            self._periods(past.series[at]),
            section("How sure is that?", tag("p", _certainty(bands[:, wanted], past))),
            section("Why?", *self._why(at, parts, peaks)) if parts else "",
            section("How has this model done here lately?", *self._lately(at)),
        )

    def _why(self, at: int, parts: dict[str, np.ndarray], peaks: pd.DataFrame) -> list[Html]:
        first, stop = self.forecast.window.leads[at].tolist()
        ahead = self.forecast.ahead.rows(first, stop)
        parts = {
            name: part[first:stop]
            for name, part in parts.items()
            if np.abs(part).max() > 1e-5 * np.abs(parts["season"]).max() or name == "season"
        }
        times, stamps = charts.local_times(ahead, at), list(ahead.places[at].iso(ahead.timestamps))
        lines = [
            charts.line(name, times, part, _PART_COLOURS.get(name)) for name, part in parts.items() if name != "season"
        ]
        like = np.abs(self._bands[at, first:stop, 2]).mean()
        rows = []
        for stamp in peaks["peak_time"]:
            level, *added = (part[stamps.index(stamp)] for part in parts.values())
            cells = [
                number(level, like=like),
                *(number(one, like=like, signed=True) for one in added),
                number(level + sum(added), like=like),
            ]
            rows.append([f"{pd.Timestamp(stamp):%a %d %b %H:%M}", *cells])
        return [
            tag("p", "The forecast is the season's level, plus these parts."),
            chart(
                charts.figure(
                    lines,
                    charts.clock_name(ahead, at),
                    f"Added to the level, {ahead.unit or 'load units'}",
                    yaxis={"zeroline": True},
                    showlegend=True,
                )
            ),
            table(["At the likeliest peak", *(name.capitalize() for name in parts), "Forecast"], rows),
        ]

    def _lately(self, at: int) -> list[Html]:
        ours, naive = (error[at] for error in self._errors)
        if np.isnan(self.past_forecasts.forecast[at] + self.past_forecasts.actual[at]).all():
            return [tag("p", "There are no past forecasts of this series to go by.")]
        if np.isnan(ours):
            return [tag("p", "The load was zero throughout, so errors cannot be given as a share of it.")]
        verdict = (
            ""
            if np.isnan(naive)
            else f" Last week repeated missed by {naive:.1f}%{', so it did better' if naive < ours else ''}."
        )
        return [
            tag("p", f"It missed by {ours:.1f}% of the load.{verdict}"),
            chart(past_forecasts_chart(self.past_forecasts, at)),
            remark(_SINCE_FIT if self.live else _HELD_OUT),
        ]


def _fan(
    past: LoadData, at: int, point: np.ndarray, shades: dict[str, tuple[np.ndarray, np.ndarray, float]]
) -> charts.Chart:
    origin, shown = past.values.shape[1], min(max(len(point), 7 * past.day), past.values.shape[1])
    span = past.take([at]).rows(origin - shown, origin + len(point))
    times = charts.local_times(span, 0)
    traces = [
        charts.line("load", times[:shown], span.values[0, :shown], charts.INK, width=1.5),
        *(trace for name, shade in shades.items() for trace in charts.band(name, times[shown:], *shade)),
        charts.line("forecast", times[shown:], point, charts.FORECAST),
    ]
    return charts.figure(traces, charts.clock_name(span, 0), past.unit or "Load")


def _certainty(bands: np.ndarray, past: LoadData) -> str:
    def reach(leads: slice) -> str:
        half_width = metrics.ratio((bands[3] - bands[1])[leads].mean() / 2, np.abs(bands[2]).mean())
        return number(100 * float(half_width), "\u00b1{:.1f}%")

    later = f", and {reach(slice(-past.day, None))} on the last" if bands.shape[1] >= 2 * past.day else ""
    return (
        f"The load should stay inside the 80% band four times in five. The band spans {reach(slice(past.day))} of the "
        f"mean load on the first day{later}. It is sized from errors on days that the fit had not seen, so it cannot "
        "allow for an event unlike any in the history."
    )
