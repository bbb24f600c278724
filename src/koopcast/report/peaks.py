"""Tables of the peak and the energy of days and longer periods."""

import pandas as pd

from koopcast.data import units
from koopcast.report.page import Html, number, remark, section, table, tag

_MOST_DAYS_UNFOLDED = 35
_PERIOD_NAMES = {"week": "Week of %d %b %Y", "month": "%B %Y", "year": "%Y", "all": "The whole horizon"}


def peak_table(peaks: pd.DataFrame, unit: str | None) -> Html:
    """Of one series' rows in peaks.csv."""
    rows, like = [], peaks["peak"].abs().mean()
    for day in peaks.itertuples():
        name = f"{pd.Timestamp(day.date):%a %d %b}" + (f" ({day.hours:.3g} h of it)" if day.hours < 23 else "")
        rows.append([name, *_with_range(day.peak, day.peak_low, day.peak_high, like), day.peak_time[11:16]])
        rows[-1].append(number(day.energy, like=24 * like))
    days = _with_chances(["Day", _peak(unit), "80% range", "Likeliest at", _energy(unit)], rows, peaks)
    return tag("details", tag("summary", f"All {len(rows)} days"), days) if len(rows) > _MOST_DAYS_UNFOLDED else days


def periods_section(periods: pd.DataFrame, unit: str | None) -> Html:
    """Of one series' rows in periods.csv."""
    rows, like = [], periods["peak"].abs().mean()
    for one in periods.itertuples():
        first = pd.Timestamp(one.date)
        name = (first - pd.Timedelta(days=first.day_of_week * (one.period == "week"))).strftime(
            _PERIOD_NAMES[one.period]
        )
        rows.append(
            [
                name + (f" ({one.hours / 24:.3g} days of it)" if one.partial else ""),
                *_with_range(one.energy, one.energy_low, one.energy_high, 168 * like),
                *_with_range(one.peak, one.peak_low, one.peak_high, like),
                f"{pd.Timestamp(one.peak_time):%a %d %b %H:%M}",
            ]
        )
    header = ["Period", _energy(unit), "80% range", _peak(unit), "80% range", "Likeliest on"]
    return section(
        "What will each period's energy and peak be?",
        _with_chances(header, rows, periods),
        remark("A period's peak tends to top each of its days' peaks, since any of them may bring it."),
    )


def _peak(unit: str | None) -> str:
    return f"Peak, {unit}" if unit else "Peak"


def _energy(unit: str | None) -> str:
    return f"Energy, {units.for_measure(unit, units.ENERGY)}" if unit else "Energy"


def _with_range(value: float, low: float, high: float, like: float) -> list[str]:
    return [number(value, like=like), f"{number(low, like=like)} to {number(high, like=like)}"]


def _with_chances(header: list[str], rows: list[list[str]], source: pd.DataFrame) -> Html:
    if (chances := source.get("chance_above_threshold")) is None or chances.isna().all():
        return table(header, rows)
    with_chances = ([*row, f"{chance:.0%}"] for row, chance in zip(rows, chances, strict=True))
    return table([*header, "Chance of passing the threshold"], with_chances)
