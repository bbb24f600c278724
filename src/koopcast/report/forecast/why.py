"""Why is the forecast what it is, and what if the weather were different?"""

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import hours_per_reading
from koopcast.prediction.parts import EVENT_PREFIX, HOLIDAY, RIVAL, SUN
from koopcast.questions.differences import LIKE_DAY, NEW_MODEL, PREVIOUS, Difference
from koopcast.questions.parts import ADJUSTMENT_PREFIX, DEVIATION, RECONCILIATION, WHOLE
from koopcast.report import charts
from koopcast.report.forecast.view import SeriesView
from koopcast.report.forecast.wording import date_text, day_name, energy_unit, time_text
from koopcast.report.page import Html, chart, number, remark, section, table, tag

_USUAL = "usual load"
_IN_THE_USUAL = ("season", "day", "other cycles", WHOLE)  # the parts that the chart and the table show as one
_OTHER_CAUSES = "other causes"
_CAUSES = dict.fromkeys(("season", "day", "other cycles"), "the season") | {
    "week": "the weekday",
    HOLIDAY: "holidays",
    SUN: "the sun",
    RIVAL: "the rival",
    DEVIATION: "the latest readings",
    RECONCILIATION: _OTHER_CAUSES,
    WHOLE: _OTHER_CAUSES,
}
_REFERENCES = "Sunshine's part is measured from darkness, and that of other weather from its mean in the history."
_MOST_CAUSES = 4
_LEAST_PERCENT = 0.15  # a smaller cause is not named
_NEGLIGIBLE_PART = 1e-3  # a part that stays below this share of the load is not drawn


def why_sentences(view: SeriesView) -> Html:
    """As in "The day's energy is 6.0% above today's: +4.1 from temperature, +1.5 from the weekday ..."."""
    sentences, previous = [], view.answers.previous
    if found := view.differences.get(LIKE_DAY):
        like = day_name(view.focus.like_date, view.today)
        # On a past day, the deviation is only what the model cannot explain, so it is not named as a cause.
        sentences.append(_sentence(found, "The day's energy is", f"{like}'s", _CAUSES | {DEVIATION: _OTHER_CAUSES}))
    if previous and (found := view.differences.get(PREVIOUS)):
        sentences.append(
            _sentence(found, "It is", f"the forecast of {time_text(view.local(previous.issued))}", _CAUSES)
        )
    if view.unadjusted is not None:
        steps, unit = view.focus_steps, view.span.unit or ""
        top, without = (
            number(line[steps].max(), like=view.point[steps].max()) for line in (view.point, view.unadjusted)
        )
        sentences.append(f"The forecast tops out at {top} {unit} with the adjustments, and at {without} without them.")
    return tag("div", *(tag("p", " ".join(text.split())) for text in sentences if text), class_="why")


def _sentence(difference: Difference, subject: str, other: str, causes: dict[str, str]) -> str:
    if np.isnan(total := difference.percent(sum(difference.changes.values()))):
        return ""
    text = f"{subject} {abs(total):.1f}% {'above' if total > 0 else 'below'} {other}"
    text = text if round(total, 1) else f"{subject} level with {other}"
    if NEW_MODEL in difference.changes:
        return f"{text}, which another model made."
    names = [
        causes.get(part, part.removeprefix(ADJUSTMENT_PREFIX).removeprefix(EVENT_PREFIX)) for part in difference.changes
    ]
    points = pd.Series(map(difference.percent, difference.changes.values())).groupby(np.array(names)).sum()
    points = points.drop(_OTHER_CAUSES, errors="ignore").sort_values(key=abs, ascending=False)
    named = points[points.abs() >= _LEAST_PERCENT].head(_MOST_CAUSES).round(1).to_dict()
    if named and (rest := round(round(total, 1) - sum(named.values()), 1)):
        named[_OTHER_CAUSES] = rest
    return f"{text}: {', '.join(f'{size:+.1f} from {name}' for name, size in named.items())}." if named else f"{text}."


def parts_section(view: SeriesView, peaks: pd.DataFrame) -> Html:
    """A chart of the parts that sum to the forecast, and a table of their values at each day's peak."""
    if view.parts is None:
        return Html()
    steps, shift = view.wanted_steps, view.answers.past_steps - view.origin
    size = np.abs(view.point[steps]).mean()
    own = {name: values[steps + shift] for name, values in view.parts.items()}
    shown = {name: values for name, values in own.items() if name not in _IN_THE_USUAL}
    shown = {name: values for name, values in shown.items() if np.abs(values).max() > _NEGLIGIBLE_PART * size}
    if not shown:
        return Html()
    whole, rows = np.sum(list(own.values()), axis=0), []
    usual = whole - np.sum(list(shown.values()), axis=0)
    for time in peaks["peak_time"].head(14):
        at = int((view.times[steps] == time[:16]).argmax())
        added = (number(values[at], like=size, signed=True) for values in shown.values())
        rows.append(
            [time_text(pd.Timestamp(time[:16])), number(usual[at], like=size), *added, number(whole[at], like=size)]
        )
    lines = [charts.line(name, view.times[steps], values) for name, values in shown.items()]
    axes = charts.clock_name(view.span, 0), f"Added to the {_USUAL}, {view.span.unit or 'load units'}"
    return section(
        "Why?",
        tag("p", f"The forecast is the {_USUAL} for the season and the time of day, plus these parts."),
        chart(charts.figure(lines, *axes, yaxis={"zeroline": True}, showlegend=True)),
        table(["At the likeliest peak", *(name[0].upper() + name[1:] for name in (_USUAL, *shown)), "Forecast"], rows),
        remark(_REFERENCES) if view.covariates else "",
    )


def scenarios_section(view: SeriesView) -> Html:
    if not (forecasts := view.answers.scenarios):
        return Html()
    steps, focus, unit = view.wanted_steps, view.focus_steps, view.span.unit
    base, hours = view.summed(view.answers.forecast.point), hours_per_reading(view.span)
    lines, rows = [charts.line("forecast", view.times[steps], view.point[steps], charts.INK, width=2.5)], []
    for name, forecast in forecasts.items():
        change = view.summed(forecast.point) - base
        line, top = view.point + change, view.point[focus].max()
        lines.append(charts.line(name, view.times[steps], line[steps]))
        changes = (view.answers.forecast.config["scenarios"] or {}).get(name, {})
        described = ", ".join(
            f"{covariate} {how['add']:+g}" if "add" in how else f"{covariate} \u00d7{how['scale']:g}"
            for covariate, how in changes.items()
        )
        highest = number(line[focus].max(), like=top), number(line[focus].max() - top, like=top, signed=True)
        energy = number(hours * change[focus].sum(), like=hours * np.abs(base[focus]).sum(), signed=True)
        rows.append([name, described, *highest, energy])
    top = f"Top of the line on {date_text(view.focus.date)}" + (f", {unit}" if unit else "")
    header = [
        "Scenario",
        "Changes",
        top,
        "Its change",
        "Change in that day's energy" + (f", {energy_unit(unit)}" if unit else ""),
    ]
    return section(
        "What if?", chart(charts.figure(lines, charts.clock_name(view.span, 0), unit or "Load")), table(header, rows)
    )
