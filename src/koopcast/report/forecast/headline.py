"""The answer that the page leads with: the peak, the change, the energy, the chances and the alerts."""

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import FIELDS
from koopcast.aggregation.risks import SIDES
from koopcast.questions.differences import LIKE_DAY
from koopcast.questions.peak_days import COLUMN
from koopcast.report.forecast.view import SeriesView
from koopcast.report.forecast.wording import amount, chance_text, date_text, day_name, energy_unit
from koopcast.report.page import Html, number, tag

_MOST_ALERTS_LISTED = 5
_LIKELY = 0.5  # from this chance on, a tile is marked


def headline(view: SeriesView, peaks: pd.DataFrame) -> Html:
    """`peaks` holds the series' rows of peaks.csv."""
    date, unit = view.focus.date, view.span.unit
    if not len(found := np.flatnonzero(peaks["date"] == f"{date:%Y-%m-%d}")):
        return Html()
    day, fields = peaks.iloc[found[0]], dict(zip(FIELDS, view.answers.summary.days[view.row, found[0]], strict=True))
    peak, like = day["peak"], day_name(view.focus.like_date, view.today)
    low, high = (number(day[name], like=peak) for name in ("peak_low", "peak_high"))
    tiles = [_tile("Peak", _figure(peak, unit), f"at about {day['peak_time'][11:16]}", f"80% range {low} to {high}")]
    before = view.focus.like_peak(view.readings[: view.origin], view.answers.summary.peaks_from_origin[view.row])
    if LIKE_DAY in view.differences and before > 0:
        is_over = before in view.readings
        was = f"{like} {'peaked' if is_over else 'should peak'} at {amount(before, unit, peak)}"
        tiles.append(_tile(f"Change from {like}", f"{100 * (peak / before - 1):+.1f}%", was))
    low, high = (number(day[name], like=day["energy"]) for name in ("energy_low", "energy_high"))
    hours = [f"over {day['hours']:.3g} hours"] if day["hours"] < 23 else []
    tiles.append(_tile("Energy", _figure(day["energy"], energy_unit(unit)), *hours, f"80% range {low} to {high}"))
    chances = {"threshold": fields["chance"]} | {f"{side} limit": fields[f"{side}_chance"] for side in SIDES}
    for label, limit in view.limits.items():
        past = f"{'under' if label == 'lower limit' else 'over'} {limit:,g} {unit or ''}".rstrip()
        tiles.append(
            _tile(
                past[0].upper() + past[1:],
                chance_text(chances[label]),
                f"chance of passing the {label}",
                chance=chances[label],
            )
        )
    if COLUMN in day:
        among = f"chance of the season's top {view.answers.forecast.config['peak_days']['count']}"
        tiles.append(_tile("A peak day", chance_text(day[COLUMN]), among, chance=day[COLUMN]))
    name = day_name(date, view.today)
    title = f"{date:%A} {date.day} {date:%B %Y}"
    title = title if name == date_text(date) else f"{name.capitalize()}, {title}"
    return tag("div", tag("h2", title, class_="day"), tag("div", *tiles, class_="tiles"))


def alerts_box(alerts: pd.DataFrame, unit: str | None, is_panel: bool) -> Html:
    """`alerts` is the table of alerts.csv."""
    if alerts.empty:
        return tag("p", "No alerts: no limit has over a 5% chance of being passed.", class_="all-clear")
    lines = []
    for alert in alerts.head(_MOST_ALERTS_LISTED).itertuples():
        limit = f"{'over' if alert.limit == 'upper' else 'under'} {alert.value:,g} {unit or ''}".rstrip()
        when = f"on {date_text(alert.date)}, likeliest at {alert.time[11:16]}"
        text = f" chance of going {limit} {when}, for about {alert.hours / alert.chance:.2g}\u00a0h if it does."
        lines.append(tag("li", f"{alert.series}: " if is_panel else "", tag("strong", chance_text(alert.chance)), text))
    if more := len(alerts) - len(lines):
        lines.append(tag("li", f"And {more:,} more, in alerts.csv."))
    heading = f"{len(alerts):,} alert{'s' * (len(alerts) > 1)}"
    return tag("div", tag("strong", heading), tag("ul", *lines), class_="alerts")


def _figure(value: float, unit: str | None) -> Html:
    return Html(number(value) + tag("span", f"\u00a0{unit}" if unit else ""))


def _tile(label: str, figure: str, *lines: str, chance: float = 0) -> Html:
    children = tag("span", label), tag("strong", figure), *(tag("small", line) for line in lines)
    return tag("div", *children, class_="tile marked" if chance >= _LIKELY else "tile")
