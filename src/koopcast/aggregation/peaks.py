"""What sample paths say of the peak and the energy of each day or longer period, and of a panel's total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.aggregation.periods import Stretches, most_stretches, stretches
from koopcast.aggregation.sample_paths import sample_paths
from koopcast.aggregation.totals import TotalContents, total_contents
from koopcast.config.limits import check_paths
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.data.places import commonest_zone
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError, listing
from koopcast.scoring.metrics import where_known
from koopcast.uncertainty.levels import normal_scores

BAND = (0.1, 0.5, 0.9)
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
)

_VOTE_HOURS = 1.5  # paths' peak times are pooled so far either side, or at a fine step the winner would be luck

Threshold = float | Mapping[str, float] | None


@dataclass(frozen=True)
class PathSummary:
    """What the sample paths say. A panel has one more row than it has series, for its total."""

    ahead: LoadData  # the horizon's empty rows, with the total as a series
    days: np.ndarray  # [series, day, field]; NaN pads
    periods: dict[str, np.ndarray]  # likewise, for each kind that was asked for
    total: np.ndarray | None  # [lead, level], at `levels`; NaN at leads that are not wanted
    total_point: np.ndarray | None  # [lead]
    levels: list[float]
    contents: TotalContents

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

    def _table(self, values: np.ndarray, as_text: bool) -> pd.DataFrame:
        values = values if self.contents.root is None else values[:-1]  # the root's rows are the total's
        rows, each = np.nonzero(~np.isnan(values[..., FIELDS.index("peak")]))
        field = dict(zip(FIELDS, values[rows, each].T, strict=True))
        first, lead = field["first"].astype(int), field["peak_lead"].astype(int)
        places = np.array(self.ahead.places)[rows]
        dates, times = np.empty((2, len(rows)), dtype=object)
        for place in set(self.ahead.places):
            stamps, here = place.iso(self.ahead.timestamps), places == place
            dates[here], times[here] = stamps.astype("U10")[first[here]], stamps[lead[here]]
        table = {
            "series": np.array(self.ahead.series, dtype=object)[rows],
            "date": dates,
            "hours": (field["stop"] - first) * 24 / self.ahead.day,
            **{name: field[name] for name in ("peak", "peak_low", "peak_high")},
            "peak_time": times
            if as_text
            else stamp_column(self.ahead.places, self.ahead.timestamps, as_text=False)[lead],
            **{name: field[name] for name in ("energy", "energy_low", "energy_high")},
            **({} if np.isnan(field["chance"]).all() else {"chance_above_threshold": field["chance"]}),
        }
        return pd.DataFrame(table | {"partial": field["partial"] > 0})


def summarise_paths(forecast: Distribution, threshold: Threshold, periods: Sequence[str] = ()) -> PathSummary:
    """The total's days are those of the commonest zone."""
    config, ahead = forecast.config, with_total(forecast.ahead)
    limits, horizon = _limits(threshold, ahead), forecast.at_levels.shape[1]
    check_paths(config["paths"], horizon, max((len(group.used) for group in forecast.groups if group.parts), default=1))
    described = {
        period: np.full((len(ahead.series), most_stretches(period, ahead), len(FIELDS)), np.nan, dtype=np.float32)
        for period in ("day", *periods)
    }
    total, places = np.zeros((config["paths"], horizon)), np.array(ahead.places)
    contents = total_contents(forecast.past, forecast.active, config["sums"])
    if contents.root is not None and np.isnan(limits[contents.root]):
        limits[contents.root] = limits[-1]
    for rows, paths in sample_paths(forecast, config["paths"], config["seed"]):
        total += paths[contents.included[rows]].sum(axis=0)
        for place in set(places[rows]):
            here = places[rows] == place
            _describe(described, rows[here], paths[here], ahead, limits, slice(*forecast.window.leads[rows[here][0]]))
    levels, quantiles, point = sorted({*config["quantiles"], *BAND}), None, None
    if len(forecast.past.series) > 1 and contents.included.any():
        alike = [place.timezone for place in ahead.places].index(ahead.places[-1].timezone)
        leads = slice(*forecast.window.leads[alike if contents.root is None else contents.root])
        _describe(described, np.array([-1]), total[None], ahead, limits, leads)
        quantiles = np.full((horizon, len(levels)), np.nan, dtype=np.float32)
        if contents.root is None:
            quantiles[leads] = np.quantile(total[:, leads], levels, axis=0).T
        else:
            quantiles[leads] = forecast.at_scores(np.array([contents.root]), normal_scores(levels))[0, leads]
        point = forecast.point[contents.included].sum(axis=0) if contents.of_roots else quantiles[:, levels.index(0.5)]
    return PathSummary(ahead, described.pop("day"), described, quantiles, point, levels, contents)


def with_total(load: LoadData) -> LoadData:
    """A panel with one more series, which has no readings, to stand for its total."""
    if len(load.series) == 1:
        return load
    name = "total"
    while name in load.series:
        name = f"grand {name}"
    return load.with_empty({name: commonest_zone(load.places)})


def hours_per_reading(load: LoadData) -> float:
    """What turns a sum of readings into energy. Readings in MWh are energy already."""
    return 1.0 if load.is_energy else 24 / load.day


def _describe(
    described: dict[str, np.ndarray],
    rows: np.ndarray,
    paths: np.ndarray,
    ahead: LoadData,
    limits: np.ndarray,
    wanted: slice,
) -> None:
    """Fills in the `rows`, which share a place."""
    paths, place = paths[..., wanted], ahead.places[rows[0]]
    days = stretches("day", ahead, place, wanted)
    daily_peaks, daily_sums = (how.reduceat(paths, days.starts, axis=2) for how in (np.maximum, np.add))
    daily_leads = _likeliest_leads(paths, daily_peaks, days, ahead.day)
    for period, values in described.items():
        own, peaks, sums, leads = days, daily_peaks, daily_sums, daily_leads
        if period != "day":
            own = stretches(period, ahead, place, wanted)
            first_days = np.searchsorted(days.starts, own.starts)
            peaks = np.maximum.reduceat(daily_peaks, first_days, axis=2)
            sums = np.add.reduceat(daily_sums, first_days, axis=2, dtype=float)
            leads = np.take_along_axis(daily_leads, _likeliest_days(daily_peaks, peaks, first_days), axis=1)
        chance = where_known((peaks > limits[rows, None, None]).mean(axis=1), limits[rows, None])
        fields = (
            wanted.start + own.starts,
            wanted.start + own.stops,
            *_band(peaks),
            wanted.start + leads,
            *_band(sums * hours_per_reading(ahead)),
            chance,
            own.is_partial,
        )
        values[rows, : len(own.starts)] = np.stack(np.broadcast_arrays(*fields), axis=-1)


def _likeliest_leads(paths: np.ndarray, peaks: np.ndarray, days: Stretches, day: int) -> np.ndarray:
    """[series, day]: each path votes for the time of its own peak."""
    votes = (paths == np.repeat(peaks, days.stops - days.starts, axis=2)).sum(axis=1)
    leads = np.arange((days.stops - days.starts).max())
    nearby = np.maximum(1 - np.abs(leads[:, None] - leads) * (24 / _VOTE_HOURS) / day, 0)
    each = zip(days.starts, days.stops, strict=True)
    return np.stack(
        [
            first + (votes[:, first:stop] @ nearby[: stop - first, : stop - first]).argmax(axis=1)
            for first, stop in each
        ],
        axis=1,
    )


def _likeliest_days(daily: np.ndarray, peaks: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """[series, period]: the day that goes furthest past a low peak for the period. Votes would be too few a day."""
    counts = np.diff(firsts, append=daily.shape[2])
    low = np.repeat(np.quantile(peaks, BAND[0], axis=1), counts, axis=1)[:, None]
    excess = np.maximum(daily - low, 0).mean(axis=1) + 1e-9 * daily.mean(axis=1)
    return np.stack(
        [first + excess[:, first : first + count].argmax(axis=1) for first, count in zip(firsts, counts, strict=True)],
        axis=1,
    )


def _band(samples: np.ndarray) -> np.ndarray:
    return np.quantile(samples, BAND, axis=1, method="median_unbiased")


def _limits(threshold: Threshold, ahead: LoadData) -> np.ndarray:
    if not isinstance(threshold, Mapping):
        return np.full(len(ahead.series), np.nan if threshold is None else threshold)
    limits = {str(name): limit for name, limit in threshold.items()}
    if unknown := [name for name in limits if name not in ahead.series]:
        raise KoopcastError(f"threshold names {listing(unknown)}, but the series are {listing(ahead.series)}.")
    return np.array([limits.get(name, np.nan) for name in ahead.series], dtype=float)
