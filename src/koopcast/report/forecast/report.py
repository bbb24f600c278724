"""The forecast's report. It leads with the answer, and then takes the questions in the order that they are asked."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.aggregation.risks import LEAST_ALERT_CHANCE
from koopcast.errors import listing
from koopcast.questions.answers import MOST_SERIES_FOR_PARTS, Answers
from koopcast.questions.differences import row_of
from koopcast.report.forecast.day_chart import day_chart
from koopcast.report.forecast.details import band_section, days_section, lately_section
from koopcast.report.forecast.headline import alerts_box, headline
from koopcast.report.forecast.peaks import periods_section
from koopcast.report.forecast.series_table import risks_of, series_table
from koopcast.report.forecast.tree import tree_section
from koopcast.report.forecast.view import SeriesView
from koopcast.report.forecast.why import parts_section, scenarios_section, why_sentences
from koopcast.report.forecast.wording import time_text, with_plain_times
from koopcast.report.page import (
    Html,
    alarm,
    chart,
    data_notes,
    panes,
    picker,
    remark,
    section,
    tag,
    warning,
    write_page,
)
from koopcast.report.selection import charted_series, largest_first, panel_name, selection_remark
from koopcast.scoring.past_forecasts import PastForecasts

# Where the past forecasts in a report come from.
HELD_OUT = "These days were kept out of the fit, but guided its settings. A backtest is the stricter test."
REPLAYED = (
    "The saved model made these forecasts of days after its fit, from readings whose faults are now known and set "
    "aside."
)
AS_ISSUED = "These are the job's own forecasts, one for each day, as they were issued. koopcast score has them all."
# A series needs a look if its error is this many times that of last week repeated. A few forecasts are often somewhat
# worse by chance.
_WORSE_THAN_NAIVE = 1.5


class FleetDetails(NamedTuple):
    alerts: pd.DataFrame | None  # of the whole fleet
    meters: Html  # a section on the series that the answers lack
    bundles: Collection[str]  # series that only repeat their parents, and so are not drawn


@dataclass(frozen=True)
class ForecastReport:
    answers: Answers
    past_forecasts: PastForecasts
    past_forecasts_remark: str  # says where they come from
    own_status: pd.DataFrame | None = None  # to show in place of the forecast's
    fleet: FleetDetails | None = None  # if the answers are only those of a fleet's total or parents
    only: Sequence[str] = ()  # the series to show, if the page is not about the whole panel

    def write(self, path: Path, notes: list[str], warnings: list[str], causes: Sequence[str] | None = None) -> None:
        """`causes` say what has degraded the forecast, and come first on the page. None for its bad inputs."""
        forecast, summary, views = self.answers.forecast, self.answers.summary, self._views()
        causes = [fault.warning for fault in forecast.faults] if causes is None else causes
        is_panel, tops, details = len(forecast.past.series) > 1, map(self._top, views), map(self._details, views)
        others = [warning(with_plain_times(text)) for text in warnings if text not in causes]
        content = [*tops, *others, *details]
        if is_panel:
            names, table = [view.name for view in views], "" if self.only else self._series_section(views)
            parts = picker("Series", names), panes(content[: len(views)]), *others, table
            content = [tag("div", *parts, panes(content[-len(views) :]), class_="chooser")]
        if forecast.config["parts"] is None and not self.answers.writes_parts:
            notes = [*notes, f"With over {MOST_SERIES_FOR_PARTS:,} series, parts.csv is written only if parts=true."]
        alerts = summary.alert_table(as_text=True) if forecast.past.limits else None
        alerts = self.fleet.alerts if self.fleet else alerts
        alerts = alerts[alerts["series"].isin(self.only)] if self.only and alerts is not None else alerts
        whose = views[0].name if summary.contents.root is not None else panel_name(forecast.past)
        write_page(
            path,
            f"Load forecast: {listing(self.only, 3) if self.only else whose}",
            self._subtitle(views[0]),
            alarm("This forecast is degraded.", map(with_plain_times, causes)) if causes else "",
            "" if alerts is None else alerts_box(alerts, forecast.past.unit, is_panel or bool(self.fleet)),
            *content,
            self.fleet.meters if self.fleet else "" if self.only else tree_section(forecast),
            data_notes(map(with_plain_times, notes)),
            scripts=["series_table.js"] if is_panel and not self.only else [],
        )

    def _subtitle(self, view: SeriesView) -> str:
        forecast, zone = self.answers.forecast, view.span.places[0].timezone
        issued, until = (time_text(view.local(time)) for time in (forecast.window.issue, forecast.ahead.start))
        readings = "the readings up to then" if issued == until else f"readings up to {until}"
        return f"Issued {issued}{f' ({zone})' if zone else ''}, from {readings}, by {forecast.config['name']}."

    def _views(self) -> list[SeriesView]:
        """A panel's total or root comes first, then the series that are at risk or need a look, then the largest."""
        answers, forecast, contents = self.answers, self.answers.forecast, self.answers.summary.contents
        chances = risks_of(answers)[0]
        at_risk = [row for row in largest_first(chances).tolist() if chances[row] > LEAST_ALERT_CHANCE]
        first = list(dict.fromkeys([*([] if contents.root is None else [contents.root]), *at_risk, *self._problems]))
        steps = 3 * max(forecast.window.horizon, 7 * forecast.past.day)
        among = np.setdiff1d(forecast.active, forecast.past.positions(list(self.fleet.bundles if self.fleet else ())))
        among = forecast.past.positions(self.only) if self.only else among
        charted = set(charted_series(forecast.past, steps, first, among))
        by_size = largest_first(np.abs(np.nan_to_num(forecast.point)).mean(axis=1)).tolist()
        rows = np.array([row for row in dict.fromkeys([*first, *by_size]) if row in charted])
        parts = answers.parts(rows)
        views = [
            SeriesView(answers, forecast.past.series[row], np.array([row]), row, row_of(parts, at))
            for at, row in enumerate(rows.tolist())
        ]
        if self.only or answers.summary.total is None or contents.root is not None:
            return views
        included, summed = np.flatnonzero(contents.included), None
        if answers.writes_parts:
            summed = {name: values.sum(axis=0) for name, values in answers.parts(included).items()}
        return [SeriesView(answers, answers.summary.ahead.series[-1], included, -1, summed), *views]

    def _top(self, view: SeriesView) -> Html:
        status = self._status.iloc[view.row]
        has_reason = view.row != -1 and pd.notna(status["reason"])
        return tag(
            "div",
            headline(view, self._rows_of(view)),
            why_sentences(view),
            warning(with_plain_times(f"Forecast by {status['model']}: {status['reason']}.")) if has_reason else "",
            chart(day_chart(view)),
            remark(self.answers.summary.contents.description()) if view.row == -1 else "",
        )

    def _details(self, view: SeriesView) -> Html:
        peaks, periods, (ours, naive) = self._rows_of(view), self._periods, self._recent_wapes
        lately = Html()
        if view.row != -1:
            errors = ours[view.row], naive[view.row]
            lately = lately_section(self.past_forecasts, view.row, *errors, self.past_forecasts_remark)
        own_periods = periods.loc[[view.name]] if periods is not None and view.name in periods.index else None
        return tag(
            "div",
            days_section(view, peaks),
            "" if own_periods is None else periods_section(own_periods, view.span.unit, view.limits.get("threshold")),
            scenarios_section(view),
            parts_section(view, peaks),
            band_section(view),
            lately,
        )

    def _series_section(self, views: list[SeriesView]) -> Html:
        names = self.answers.forecast.past.series
        charted = {view.row: pane for pane, view in enumerate(views) if view.row != -1}
        problems = {row: with_plain_times(text[0].upper() + text[1:]) for row, text in self._problems.items()}
        verdict = f"These have a note in the table: {listing((names[row] for row in problems), 5)}." if problems else ""
        return section(
            "Which series need a look?",
            tag("p", verdict or "None has faulty input, and none has lately done much worse than last week repeated."),
            series_table(self.answers, self._recent_wapes[0], problems, charted),
            remark(
                "The riskiest come first. A chance is the highest of any day that is forecast. Click a heading to sort."
            ),
            selection_remark(
                list(charted), len(self.answers.forecast.active), "the riskiest, then the largest", "draws"
            ),
        )

    def _rows_of(self, view: SeriesView) -> pd.DataFrame:
        """The series' rows of peaks.csv."""
        return self.answers.peak_table.iloc[self._peak_rows.get(view.name, [])]

    @cached_property
    def _peak_rows(self) -> dict[str, np.ndarray]:
        return dict(self.answers.peak_table.groupby("series").indices)

    @cached_property
    def _periods(self) -> pd.DataFrame | None:
        summary = self.answers.summary
        return summary.period_table(as_text=True).set_index("series") if summary.periods else None

    @property
    def _status(self) -> pd.DataFrame:
        return self.answers.forecast.status if self.own_status is None else self.own_status

    @cached_property
    def _recent_wapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' WAPE for the model, and for last week repeated."""
        return self.past_forecasts.series_wapes()

    @cached_property
    def _problems(self) -> dict[int, str]:
        """What is wrong with each series that needs a look, by the series' row. The most serious come first."""
        status = self._status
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
