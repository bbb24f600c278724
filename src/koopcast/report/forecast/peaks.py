"""Tables of the peak and the energy of days and longer periods."""

import pandas as pd

from koopcast.questions.peak_days import COLUMN
from koopcast.report.forecast.wording import chance_text, date_text, energy_unit, time_text
from koopcast.report.page import Html, number, remark, section, table, tag

_MAX_DAYS_UNFOLDED = 35  # a longer table is folded away until the reader clicks on it
_PERIOD_FORMATS = {"week": "Week of %d %b %Y", "month": "%B %Y", "year": "%Y", "all": "The whole horizon"}


def peak_table(peaks: pd.DataFrame, unit: str | None, threshold: float | None) -> Html:
    """A table of daily peaks. `peaks` holds one series' rows of peaks.csv."""
    rows, typical_peak = [], peaks["peak"].abs().mean()
    for day in peaks.itertuples():
        name = date_text(day.date) + (f" ({day.hours:.3g} h of it)" if day.hours < 23 else "")
        rows.append([name, *_with_range(day.peak, day.peak_low, day.peak_high, typical_peak), day.peak_time[11:16]])
        rows[-1].append(number(day.energy, like=24 * typical_peak))
    days = _table_with_chances(
        ["Day", _peak_heading(unit), "80% range", "Likeliest at", _energy_heading(unit)], rows, peaks, threshold
    )
    return tag("details", tag("summary", f"All {len(rows)} days"), days) if len(rows) > _MAX_DAYS_UNFOLDED else days


def periods_section(periods: pd.DataFrame, unit: str | None, threshold: float | None) -> Html:
    """A section on longer periods. `periods` holds one series' rows of periods.csv."""
    rows, typical_peak = [], periods["peak"].abs().mean()
    for stretch in periods.itertuples():
        first = pd.Timestamp(stretch.date)
        if stretch.period == "week":  # a partial week is also named after its Monday
            first -= pd.Timedelta(days=first.day_of_week)
        name = first.strftime(_PERIOD_FORMATS[stretch.period])
        rows.append(
            [
                name + (f" ({stretch.hours / 24:.3g} days of it)" if stretch.partial else ""),
                *_with_range(stretch.energy, stretch.energy_low, stretch.energy_high, 168 * typical_peak),
                *_with_range(stretch.peak, stretch.peak_low, stretch.peak_high, typical_peak),
                time_text(pd.Timestamp(stretch.peak_time[:16])),
            ]
        )
    header = ["Period", _energy_heading(unit), "80% range", _peak_heading(unit), "80% range", "Likeliest on"]
    return section(
        "What will each period's energy and peak be?",
        _table_with_chances(header, rows, periods, threshold),
        remark("A period's peak tends to top each of its days' peaks, since any of them may bring it."),
    )


def _peak_heading(unit: str | None) -> str:
    return f"Peak, {unit}" if unit else "Peak"


def _energy_heading(unit: str | None) -> str:
    return f"Energy, {energy_unit(unit)}" if unit else "Energy"


def _with_range(value: float, low: float, high: float, like: float) -> list[str]:
    """Two cells: the value, and its range."""
    return [number(value, like=like), f"{number(low, like=like)} to {number(high, like=like)}"]


def _table_with_chances(
    header: list[str], rows: list[list[str]], source: pd.DataFrame, threshold: float | None
) -> Html:
    """The table, with a column for each chance that `source` gives."""
    chances = {} if threshold is None else {f"Chance over {threshold:,g}": source["chance_above_threshold"]}
    chances |= {"Chance of a peak day": source[COLUMN]} if COLUMN in source else {}
    cells = [[chance_text(column.iloc[row]) for column in chances.values()] for row in range(len(rows))]
    return table([*header, *chances], (row + more for row, more in zip(rows, cells, strict=True)))
