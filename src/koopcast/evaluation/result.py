"""A backtest's forecasts and their scores."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.evaluation.diagnosis import Diagnosis
from koopcast.evaluation.gaps import gap_between
from koopcast.evaluation.peaks import outcomes, peak_scores, period_scores, with_actual_total
from koopcast.reading.headers import says_something_else
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.weather.variables import kind_of

DECILES = [tenth / 10 for tenth in range(1, 10)]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    load: LoadData
    changes: pd.DataFrame
    past_forecasts: PastForecasts
    issues: pd.DatetimeIndex | None  # when each forecast was made, in a daily routine
    quantiles: np.ndarray  # [series, origin, lead, level]; NaN at leads that were not asked for
    days: np.ndarray  # [series, origin, day, field]
    periods: dict[str, np.ndarray]  # likewise, for each kind
    total: np.ndarray | None  # [origin, lead, low or high]
    in_total: np.ndarray | None  # [series, origin]
    warnings: list[str]
    levels: list[float]
    config: Config
    status: pd.DataFrame  # the series that the model did not forecast, by origin
    seconds: float

    @cached_property
    def metrics(self) -> dict[str, Any]:
        past = self.past_forecasts
        ranges = {key: self._scores(chosen) for key, (_, chosen) in self.lead_ranges.items()}
        whole = list(ranges.values())[-1]
        return {
            **_averaged(whole),
            **_plain({"pooled_wape": metrics.wape(past.forecast[None], past.actual[None])[0]}),
            "origins": len(past.origins),
            "horizon_steps": self.quantiles.shape[2] if self.issues is None else int(self._given.sum(axis=2).max()),
            "weather": self.weather,
            "seconds": round(self.seconds, 2),
            "leads": {leads: _averaged(scores) for leads, scores in ranges.items()},
            "peaks": _plain(peak_scores(self.load, self._actual_with_total, self.days, self.total)),
            **({"periods": self._period_scores()} if self.periods else {}),
            **({"levels": self._level_scores(whole)} if self.load.tree else {}),
            "series": {
                series: _plain({name: values[at] for name, values in whole.items()})
                for at, series in enumerate(self.load.series)
            },
            **{
                f"by_{name}": {group: _plain(scores) for group, scores in table.to_dict("index").items()}
                for name, table in self.diagnosis.tables().items()
            },
            **({} if self.rival is None else {"rival": self._rival_scores(self.rival)}),
        }

    @property
    def weather(self) -> str | None:
        """What stood for its forecasts, if there is any."""
        load = self.load
        if (
            load.weather
            and load.weather.is_as_issued
            and not any(map(kind_of, set(load.covariate_names) - set(load.weather.variables)))
        ):
            return "as issued"
        is_flag = np.isin(np.nan_to_num(load.covariates), (0, 1)).all(axis=(0, 1))
        names = [name for name, flag in zip(load.covariate_names, np.atleast_1d(is_flag), strict=True) if not flag]
        # A name that says nothing may be weather, and one such as "price" is not.
        return (
            "observed" if load.weather or any(kind_of(one) or not says_something_else(one) for one in names) else None
        )

    @cached_property
    def lead_ranges(self) -> dict[str, tuple[str, np.ndarray]]:
        """By their keys in `metrics`: a label, and which forecasts [series, origin, lead] count. The last is all."""
        leads, day = np.arange(self.quantiles.shape[2]), self.load.day
        if days := self.config["days"]:
            ahead = self.days_ahead
            each = {f"day {at}": (f"day {at}", ahead == at) for at in range(days[0], min(days[1], days[0] + 13) + 1)}
            whole = f"days {days[0]}-{days[1]}"
            return each | ({whole: (whole, self._given)} if days[0] < days[1] else {})
        first = 0 if self.issues is None else int(self._given.any(axis=(0, 1)).argmax())
        lengths = sorted({min(steps, len(leads) - first) for steps in (day, 7 * day, len(leads))})
        return {f"1-{steps}": (f"up to {describe(steps * self.load.step)}", leads < first + steps) for steps in lengths}

    @cached_property
    def days_ahead(self) -> np.ndarray:
        """[series, origin, lead]: local days from the day of issue."""
        assert self.issues is not None
        rows = self.past_forecasts.origins[:, None] + np.arange(self.quantiles.shape[2])
        instants = self.load.rows(0, int(rows.max()) + 1).timestamps
        each = {}
        for place in set(self.load.places):
            dates, issued = (
                place.wall_clock(one).to_numpy().astype("datetime64[D]") for one in (instants, self.issues)
            )
            each[place] = (dates[rows] - issued[:, None]).astype(np.int16)
        return np.stack([each[place] for place in self.load.places])

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis(self.past_forecasts, self.band(0.1), self.band(0.9))

    @cached_property
    def rival(self) -> np.ndarray | None:
        """Its values for the steps that we forecast."""
        if self.load.rival is None:
            return None
        rows = self.past_forecasts.origins[:, None] + np.arange(self.quantiles.shape[2])
        values = self.load.rival.forecast.laid_on(self.load.rows(0, int(rows.max()) + 1))
        return metrics.where_known(values[:, rows], self.past_forecasts.forecast)

    @property
    def rival_name(self) -> str:
        assert self.load.rival is not None
        return self.load.rival.name

    def band(self, level: float) -> np.ndarray:
        return self.quantiles[..., self.levels.index(level)]

    def table(self, as_text: bool) -> pd.DataFrame:
        load, past_forecasts = self.load, self.past_forecasts
        series, origins, horizon = past_forecasts.forecast.shape
        origin_rows, offsets = np.repeat(past_forecasts.origins, horizon), np.tile(np.arange(horizon), origins)
        instants = load.rows(0, int(origin_rows.max()) + horizon).timestamps
        columns = {
            "series": np.repeat(np.array(load.series, dtype=object), origins * horizon),
            "origin": stamp_column(load.places, instants[origin_rows], as_text),
            "lead": np.tile(offsets + 1, series),
            "timestamp": stamp_column(load.places, instants[origin_rows + offsets], as_text),
            "actual": past_forecasts.actual.ravel(),
            "forecast": past_forecasts.forecast.ravel(),
            **{f"q{level:g}": self.band(level).ravel() for level in self.config["quantiles"]},
        }
        if self.issues is not None:
            columns["issued"] = stamp_column(load.places, self.issues.repeat(horizon), as_text)
        if self.rival is not None:
            columns[self.rival_name + "_rival" * (self.rival_name in columns)] = self.rival.ravel()
        return pd.DataFrame(columns).dropna(subset="forecast", ignore_index=True)

    @cached_property
    def _given(self) -> np.ndarray:
        return ~np.isnan(self.past_forecasts.forecast)

    def _scores(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        past = self.past_forecasts
        # The leads that no forecast has chosen are cut off first, to save time.
        leads = np.flatnonzero(np.broadcast_to(chosen, past.actual.shape).any(axis=(0, 1)))
        span = slice(leads[0], leads[-1] + 1) if len(leads) else slice(1)
        forecast, actual = past.forecast[..., span], np.where(chosen, past.actual, np.nan)[..., span]
        deciles = self.quantiles[:, :, span, [self.levels.index(level) for level in DECILES]]
        return metrics.point_scores(forecast, actual) | {
            "crps": metrics.crps(deciles, actual),
            "coverage": metrics.coverage(deciles[..., 0], deciles[..., -1], actual),
            "wape_last_week": metrics.wape(metrics.where_known(past.naive[..., span], forecast), actual),
        }

    @cached_property
    def _actual_with_total(self) -> np.ndarray:
        return with_actual_total(self.past_forecasts.actual, self.in_total)

    def _period_scores(self) -> dict[str, Any]:
        found = {}
        for period, stretches in self.periods.items():
            scores = period_scores(
                outcomes(self.load, self._actual_with_total, stretches, False), len(self.load.series)
            )
            found[period] = _plain(scores.pop("all")) | {"ahead": {at: _plain(own) for at, own in scores.items()}}
        return found

    def _level_scores(self, scores: dict[str, np.ndarray]) -> dict[str, Any]:
        """By depth, where a root's is 0; and for the leaves, whatever their depth."""
        tree = self.load.tree
        assert tree is not None
        depths = np.array([tree.depths.get(name, 0) for name in self.load.series])
        is_scored = np.isin(self.load.series, tree.rests, invert=True)
        levels = {str(depth): depths == depth for depth in np.unique(depths[is_scored])}
        levels["leaves"] = np.isin(self.load.series, list(tree.children), invert=True)
        return {
            level: {"series": int((rows & is_scored).sum())}
            | _averaged({name: values[rows] for name, values in scores.items()})
            for level, rows in levels.items()
        }

    def _rival_scores(self, rival: np.ndarray) -> dict[str, Any]:
        """On the steps that both have. The gap is its WAPE less ours."""
        past = self.past_forecasts
        scores, ours = metrics.point_scores(rival, past.actual), metrics.where_known(past.forecast, rival)
        our_wape, gap = metrics.wape(ours, past.actual), gap_between(rival, ours, past)
        shared, scored = (int(np.count_nonzero(~np.isnan(one + past.actual))) for one in (rival, past.forecast))
        both = {"our_wape": metrics.mean(our_wape), "our_bias": metrics.mean(metrics.bias(ours, past.actual))}
        both |= {"gap": gap.size, "gap_low": gap.low, "gap_high": gap.high, "share": 100 * shared / max(scored, 1)}
        by_series = {
            name: _plain({"wape": scores["wape"][at], "our_wape": our_wape[at]})
            for at, name in enumerate(self.load.series)
        }
        return {"name": self.rival_name, **_averaged(scores), **_plain(both), "series": by_series}


def _averaged(scores: dict[str, np.ndarray]) -> dict[str, float | None]:
    worst = {"largest_relative_error": np.fmax.reduce(scores["largest_relative_error"])}
    return _plain({name: metrics.mean(values) for name, values in scores.items()} | worst)


def _plain(scores: dict[str, Any]) -> dict[str, float | None]:
    """JSON has no NaN."""
    return {name: float(value) if math.isfinite(value) else None for name, value in scores.items()}
