"""What sample paths say of the peak and the energy of each day or longer period, and of a panel's total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.aggregation.periods import Stretches, most_stretches, stretches
from koopcast.aggregation.risks import LEAST_ALERT_CHANCE, RISK_FIELDS, SIDES, daily_risks, likeliest_first, limits_of
from koopcast.aggregation.sample_paths import sample_paths
from koopcast.aggregation.totals import TotalContents, total_contents
from koopcast.config.limits import check_paths
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.data.named_series import name_of_total
from koopcast.data.places import commonest_zone
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError, listing
from koopcast.scoring.metrics import where_known
from koopcast.uncertainty.levels import normal_scores

BAND = (0.1, 0.5, 0.9)
# What is kept of each day or period. `first`, `stop` and `peak_lead` are leads, and `chance` is that of passing the
# threshold.
FIELDS = (
    "first",
    "stop",
    "peak_low",
    "peak",
    "peak_high",
    "peak_lead",
    "energy_low",
    "energy",
    "energy_high",
    "chance",
    "partial",
    *RISK_FIELDS,  # NaN except for days, and for series that have limits
)

# A path's vote for the time of the peak also counts for times this near. At a fine step, the winner would otherwise be
# decided by luck.
_VOTE_HOURS = 1.5

Threshold = float | Mapping[str, float] | None


@dataclass(frozen=True)
class PathSummary:
    """What the sample paths say. A panel has one more row than it has series, for its total."""

    ahead: LoadData  # the horizon's empty rows, with the total as a series
    days: np.ndarray  # [series, day, field of FIELDS]; NaN past a series' last day
    periods: dict[str, np.ndarray]  # the same for each kind of period that was asked for
    total: np.ndarray | None  # [lead, level], at `levels`; NaN at leads that are not wanted
    total_point: np.ndarray | None  # [lead]
    levels: list[float]
    contents: TotalContents
    limits: np.ndarray  # [series, kind]: each series' threshold, and then its limit on each side; NaN for none
    # [series, day]: the median peak of each local day from the origin's on, asked for or not. Only the day's steps from
    # the origin on count.
    peaks_from_origin: np.ndarray
    total_paths: np.ndarray  # [path, lead]

    def peak_table(self, as_text: bool) -> pd.DataFrame:
        return self._table(self.days, as_text).drop(columns="partial")

    def period_table(self, as_text: bool) -> pd.DataFrame:
        tables = [self._table(values, as_text).assign(period=period) for period, values in self.periods.items()]
        table = pd.concat(tables, ignore_index=True)
        return table.assign(partial=table.pop("partial"))

    def total_table(self) -> pd.DataFrame:
        assert self.total is not None
        row = -1 if self.contents.root is None else self.contents.root
        columns = {"series": self.ahead.series[row], "timestamp": self.ahead.places[row].iso(self.ahead.timestamps)}
        quantiles = {f"q{level:g}": self.total[:, at] for at, level in enumerate(self.levels)}
        return pd.DataFrame(columns | {"forecast": self.total_point} | quantiles).dropna(subset="q0.5")

    def alert_table(self, as_text: bool) -> pd.DataFrame:
        """The table of alerts.csv, with the likeliest first."""
        tables = []
        for side in SIDES:
            field, rows = self._cells(self.days, self.days[..., FIELDS.index(f"{side}_chance")] > LEAST_ALERT_CHANCE)
            dates, times = self._stamps(rows, field["first"], field[f"{side}_lead"], as_text)
            columns = {"series": self._names(rows), "date": dates, "limit": side, "value": field[side]}
            columns |= {"chance": field[f"{side}_chance"], "time": times, "hours": field[f"{side}_hours"]}
            tables.append(pd.DataFrame(columns))
        return likeliest_first(tables)

    def _cells(self, values: np.ndarray, is_wanted: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The fields and the rows of the wanted stretches. A total that only repeats a tree's root is left out."""
        rows, columns = np.nonzero(is_wanted if self.contents.root is None else is_wanted[:-1])
        return dict(zip(FIELDS, values[rows, columns].T, strict=True)), rows

    def _names(self, rows: np.ndarray) -> np.ndarray:
        return np.array(self.ahead.series, dtype=object)[rows]

    def _stamps(
        self, rows: np.ndarray, firsts: np.ndarray, leads: np.ndarray, as_text: bool
    ) -> tuple[np.ndarray, np.ndarray | pd.Index]:
        """For the series at `rows`: the local dates of the leads `firsts`, and the times of the `leads`."""
        firsts, leads, places = firsts.astype(int), leads.astype(int), np.array(self.ahead.places)[rows]
        dates, times = np.empty((2, len(rows)), dtype=object)
        for place in set(self.ahead.places):
            stamps, here = place.iso(self.ahead.timestamps), places == place
            dates[here], times[here] = stamps.astype("U10")[firsts[here]], stamps[leads[here]]
        return dates, times if as_text else stamp_column(self.ahead.places, self.ahead.timestamps, as_text)[leads]

    def _table(self, values: np.ndarray, as_text: bool) -> pd.DataFrame:
        field, rows = self._cells(values, ~np.isnan(values[..., FIELDS.index("peak")]))
        dates, times = self._stamps(rows, field["first"], field["peak_lead"], as_text)
        table = {
            "series": self._names(rows),
            "date": dates,
            "hours": (field["stop"] - field["first"].astype(int)) * 24 / self.ahead.day,
            **{name: field[name] for name in ("peak", "peak_low", "peak_high")},
            "peak_time": times,
            **{name: field[name] for name in ("energy", "energy_low", "energy_high")},
            **({} if np.isnan(field["chance"]).all() else {"chance_above_threshold": field["chance"]}),
        }
        return pd.DataFrame(table | {"partial": field["partial"] > 0})


def summarise_paths(
    forecast: Distribution, threshold: Threshold, periods: Sequence[str] = (), for_a_report: bool = True
) -> PathSummary:
    """Draws the sample paths, and summarises each day and period. The total's days follow the commonest zone.

    Only a report needs `peaks_from_origin`, which are otherwise NaN.
    """
    config, ahead = forecast.config, with_total(forecast.ahead)
    limits = np.column_stack([_thresholds(threshold, ahead), limits_of(ahead)])
    horizon = forecast.at_levels.shape[1]
    check_paths(config["paths"], horizon, max((len(group.used) for group in forecast.groups if group.parts), default=1))
    summaries = {
        period: np.full((len(ahead.series), most_stretches(period, ahead), len(FIELDS)), np.nan, dtype=np.float32)
        for period in ("day", *periods)
    }
    total, places = np.zeros((config["paths"], horizon)), np.array(ahead.places)
    contents = total_contents(forecast.past, forecast.active, config["sums"])
    from_origin = np.full(summaries["day"].shape[:2], np.nan)
    if (root := contents.root) is not None:
        limits[root] = np.where(np.isnan(limits[root]), limits[-1], limits[root])
    for rows, paths in sample_paths(forecast, config["paths"], config["seed"]):
        total += paths[contents.included[rows]].sum(axis=0)
        for place in set(places[rows]):
            here = places[rows] == place
            own, own_paths = (rows, paths) if here.all() else (rows[here], paths[here])
            if for_a_report:
                _add_median_peaks(from_origin, own, own_paths, ahead)
            _summarise_into(summaries, own, own_paths, ahead, limits, slice(*forecast.window.leads[own[0]]))
    levels, quantiles, point = sorted({*config["quantiles"], *BAND}), None, None
    if len(forecast.past.series) > 1 and contents.included.any():
        in_same_zone = [place.timezone for place in ahead.places].index(ahead.places[-1].timezone)
        leads = slice(*forecast.window.leads[in_same_zone if contents.root is None else contents.root])
        _summarise_into(summaries, np.array([-1]), total[None], ahead, limits, leads)
        _add_median_peaks(from_origin, np.array([-1]), total[None], ahead)
        quantiles = np.full((horizon, len(levels)), np.nan, dtype=np.float32)
        if contents.root is None:
            quantiles[leads] = np.quantile(total[:, leads], levels, axis=0).T
        else:
            quantiles[leads] = forecast.at_scores(np.array([contents.root]), normal_scores(levels))[0, leads]
        point = forecast.point[contents.included].sum(axis=0) if contents.of_roots else quantiles[:, levels.index(0.5)]
    return PathSummary(
        ahead, summaries.pop("day"), summaries, quantiles, point, levels, contents, limits, from_origin, total
    )


def with_total(load: LoadData) -> LoadData:
    """A panel with one more series, which has no readings, to stand for its total."""
    if len(load.series) == 1:
        return load
    return load.with_empty({name_of_total(load.series): commonest_zone(load.places)})


def hours_per_reading(load: LoadData) -> float:
    """The factor that turns a sum of readings into energy. It is 1 for readings that are energy already."""
    return 1.0 if load.is_energy else 24 / load.day


def _add_median_peaks(peaks: np.ndarray, rows: np.ndarray, paths: np.ndarray, ahead: LoadData) -> None:
    starts = stretches("day", ahead, ahead.places[rows[0]], slice(0, paths.shape[2])).starts
    peaks[rows, : len(starts)] = np.median(np.maximum.reduceat(paths, starts, axis=2), axis=1)


def _summarise_into(
    summaries: dict[str, np.ndarray],
    rows: np.ndarray,
    paths: np.ndarray,
    ahead: LoadData,
    limits: np.ndarray,
    leads_wanted: slice,
) -> None:
    """Fills in these `rows` of `summaries` from their `paths` [series, path, lead]. The rows share one clock."""
    paths, place = paths[..., leads_wanted], ahead.places[rows[0]]
    days = stretches("day", ahead, place, leads_wanted)
    daily_peaks, daily_sums = (how.reduceat(paths, days.starts, axis=2) for how in (np.maximum, np.add))
    daily_leads = _likeliest_leads(paths, daily_peaks, days, ahead.day)
    for period, values in summaries.items():
        spans, peaks, sums, leads = days, daily_peaks, daily_sums, daily_leads
        if period != "day":
            spans = stretches(period, ahead, place, leads_wanted)
            first_days = np.searchsorted(days.starts, spans.starts)
            peaks = np.maximum.reduceat(daily_peaks, first_days, axis=2)
            sums = np.add.reduceat(daily_sums, first_days, axis=2, dtype=float)
            leads = np.take_along_axis(daily_leads, _likeliest_days(daily_peaks, peaks, first_days), axis=1)
        chance = where_known((peaks > limits[rows, :1, None]).mean(axis=1), limits[rows, :1])
        fields = (
            leads_wanted.start + spans.starts,
            leads_wanted.start + spans.stops,
            *_band(peaks),
            leads_wanted.start + leads,
            *_band(sums * hours_per_reading(ahead)),
            chance,
            spans.is_partial,
        )
        values[rows, : len(spans.starts), : len(fields)] = np.stack(np.broadcast_arrays(*fields), axis=-1)
    if ahead.limits:
        risks = daily_risks(paths, limits[rows, 1:], days, leads_wanted.start, ahead.day)
        summaries["day"][rows, : len(days.starts), -len(RISK_FIELDS) :] = risks


def _likeliest_leads(paths: np.ndarray, peaks: np.ndarray, days: Stretches, day: int) -> np.ndarray:
    """[series, day]: the likeliest lead of the peak. Each path votes for the time of its own peak."""
    votes = (paths == np.repeat(peaks, days.stops - days.starts, axis=2)).sum(axis=1)
    leads = np.arange((days.stops - days.starts).max())
    nearby = np.maximum(1 - np.abs(leads[:, None] - leads) * (24 / _VOTE_HOURS) / day, 0)
    day_bounds = zip(days.starts, days.stops, strict=True)
    return np.stack(
        [
            first + (votes[:, first:stop] @ nearby[: stop - first, : stop - first]).argmax(axis=1)
            for first, stop in day_bounds
        ],
        axis=1,
    )


def _likeliest_days(daily: np.ndarray, peaks: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """[series, period]: the likeliest day of the period's peak.

    Votes would be spread too thinly over the days. So this takes the day whose peaks most exceed a low estimate of the
    period's peak.
    """
    counts = np.diff(firsts, append=daily.shape[2])
    low = np.repeat(np.quantile(peaks, BAND[0], axis=1), counts, axis=1)[:, None]
    excess = np.maximum(daily - low, 0).mean(axis=1) + 1e-9 * daily.mean(axis=1)
    return np.stack(
        [first + excess[:, first : first + count].argmax(axis=1) for first, count in zip(firsts, counts, strict=True)],
        axis=1,
    )


def _band(samples: np.ndarray) -> np.ndarray:
    return np.quantile(samples, BAND, axis=1, method="median_unbiased")


def check_thresholds(threshold: Threshold, series: Sequence[str]) -> None:
    names = set(map(str, threshold)) if isinstance(threshold, Mapping) else set()
    if unknown := sorted(names.difference(series)):
        raise KoopcastError(f"threshold names {listing(unknown)}, but the series are {listing(series)}.")


def _thresholds(threshold: Threshold, ahead: LoadData) -> np.ndarray:
    """[series]: the load to give the chance of passing; NaN for a series that has none."""
    if not isinstance(threshold, Mapping):
        return np.full(len(ahead.series), np.nan if threshold is None else threshold)
    check_thresholds(threshold, ahead.series)
    thresholds = {str(name): limit for name, limit in threshold.items()}
    return np.array([thresholds.get(name, np.nan) for name in ahead.series], dtype=float)
