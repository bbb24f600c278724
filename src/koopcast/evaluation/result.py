"""A backtest's forecasts and their scores."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from koopcast.aggregation.tree.nodes import summed_up, without_rests
from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.data.cleaning import cleaner
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.data.rival import issues_of, latest_on
from koopcast.evaluation.alerts import Cases, alert_cases, alert_tallies
from koopcast.evaluation.diagnosis import Diagnosis
from koopcast.evaluation.gaps import gap_between
from koopcast.evaluation.peaks import outcomes, peak_tallies, period_tallies, with_actual_total
from koopcast.reading.headers import says_something_else
from koopcast.scoring import metrics
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.scoring.tallies import Tally, count_of, largest_of, means_of, scores_of
from koopcast.weather.variables import kind_of

DECILES = [tenth / 10 for tenth in range(1, 10)]
_MAX_DAYS_SCORED_SINGLY = 14  # with `days`, any later days count only towards the score of the whole range


def scored_levels(config: Config) -> list[float]:
    """The quantile levels to keep: those that the user asked for, and the deciles that the scores need."""
    return sorted({*config["quantiles"], *DECILES})


def load_to_score(config: Config, load: LoadData) -> tuple[LoadData, pd.DataFrame]:
    """The readings that forecasts are scored against, with their faults as gaps; and a table of those faults."""
    scored, changes = cleaner.for_scoring(config["cleaning"])(load.rows(0, load.known_steps))
    return without_rests(summed_up(scored, strictly=True)), changes


class Scores(Protocol):
    """What a backtest or a job's record gives, even for a fleet, whose forecasts no one process holds."""

    @property
    def metrics(self) -> dict[str, Any]: ...

    @property
    def lead_labels(self) -> dict[str, str]:
        """The name of each range of leads, by its key in `metrics["leads"]`."""

    @property
    def covariate_names(self) -> Sequence[str]: ...

    def table(self, as_text: bool) -> pd.DataFrame:
        """The rows of forecasts.csv."""


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A finished backtest. The axis `field` holds `koopcast.aggregation.peaks.FIELDS`."""

    load: LoadData  # as cleaned for scoring
    changes: pd.DataFrame  # what cleaning changed
    past_forecasts: PastForecasts
    issues: pd.DatetimeIndex | None  # when each forecast was issued; None except in a daily routine
    quantiles: np.ndarray  # [series, origin, lead, level]; NaN at leads that were not asked for
    days: np.ndarray  # [series, origin, day, field]: each day's peak and energy; a panel's total is an extra series
    periods: dict[str, np.ndarray]  # the same for each kind of longer period, such as "month"
    total: np.ndarray | None  # [origin, lead, low or high]: the 80% band of a panel's total
    in_total: np.ndarray | None  # [series, origin]: whether the series counts towards the total
    warnings: list[str]
    levels: list[float]  # the levels of `quantiles`
    config: Config
    status: pd.DataFrame  # the series that the model did not forecast, by origin
    seconds: float

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json."""
        by_series = {
            series: for_json({name: values[row] for name, values in self.series_scores.items()})
            for row, series in enumerate(self.load.series)
        }
        rival = {} if self.rival is None else {"rival": self._rival_scores(self.rival)}
        return {**scores_of(self.tallies), "seconds": round(self.seconds, 2), "series": by_series, **rival}

    @cached_property
    def tallies(self) -> dict[str, Any]:
        """Those of the metrics that describe all the series together."""
        past, tree, cases = self.past_forecasts, self.load.tree, self.alert_cases
        errors = np.abs(past.forecast - past.actual)
        load = metrics.where_known(np.abs(past.actual), errors)
        horizon = self.quantiles.shape[2] if self.issues is None else self._is_forecast.sum(axis=2).max()
        periods = {
            period: period_tallies(outcomes(self.load, self._actual_with_total, own, False), len(self.load.series))
            for period, own in self.periods.items()
        }
        return {
            **_averaged(self.series_scores),
            "pooled_wape": Tally("ratio", 100 * float(np.nansum(errors, dtype=float)), float(np.nansum(load))),
            "origins": Tally("largest", len(past.origins)),
            "horizon_steps": Tally("largest", int(horizon)),
            "weather": self.weather,
            "leads": {leads: _averaged(scores) for leads, scores in self._scores_by_range.items()},
            "peaks": peak_tallies(self.load, self._actual_with_total, self.days, self.total),
            **({"alerts": alert_tallies(cases)} if len(cases.chance) else {}),
            **({"periods": periods} if periods else {}),
            **({"levels": self.level_tallies(tree.depths, tree.children, tree.rests)} if tree else {}),
            **{f"by_{name}": groups for name, groups in self.diagnosis.tallies().items()},
        }

    @property
    def series_scores(self) -> dict[str, np.ndarray]:
        """Each score by series, over all the leads."""
        return list(self._scores_by_range.values())[-1]

    @property
    def lead_labels(self) -> dict[str, str]:
        return {key: label for key, (label, _) in self.lead_ranges.items()}

    @property
    def covariate_names(self) -> Sequence[str]:
        return self.load.covariate_names

    def level_tallies(
        self, depths: Mapping[str, int], parents: Collection[str] = (), rests: Collection[str] = ()
    ) -> dict[str, Any]:
        """The mean scores at each depth of a tree, where a root has depth 0, and over all the leaves."""
        depth = np.array([depths.get(name, 0) for name in self.load.series])
        is_scored = np.isin(self.load.series, list(rests), invert=True)
        levels = {str(level): depth == level for level in np.unique(depth[is_scored])}
        levels["leaves"] = np.isin(self.load.series, list(parents), invert=True)
        return {
            level: {"series": count_of(rows & is_scored)}
            | _averaged({name: np.where(rows, values, np.nan) for name, values in self.series_scores.items()})
            for level, rows in levels.items()
        }

    def of_series(self, rows: np.ndarray, with_total: bool) -> Self:
        """The same for some of the series."""
        past, with_total = self.past_forecasts, with_total and self.in_total is not None
        load, stretches = self.load.take(rows), np.append(rows, -1) if with_total else rows
        return replace(
            self,
            load=load,
            past_forecasts=PastForecasts(load, past.origins, past.forecast[rows], past.actual[rows], past.naive[rows]),
            quantiles=self.quantiles[rows],
            days=self.days[stretches],
            periods={period: values[stretches] for period, values in self.periods.items()},
            total=self.total if with_total else None,
            in_total=self.in_total[rows] if with_total and self.in_total is not None else None,
        )

    @property
    def weather(self) -> str | None:
        """Which weather the forecasts saw: "as issued" for past forecasts of it, "observed", or None for no weather."""
        load = self.load
        if load.weather and load.weather.is_as_issued:
            other_covariates = set(load.covariate_names) - set(load.weather.variables)
            if not any(map(kind_of, other_covariates)):
                return "as issued"
        is_flag = np.isin(np.nan_to_num(load.covariates), (0, 1)).all(axis=(0, 1))
        names = [name for name, flag in zip(load.covariate_names, np.atleast_1d(is_flag), strict=True) if not flag]
        # A covariate may be weather unless its name says otherwise, as "price" does.
        if load.weather or any(kind_of(name) or not says_something_else(name) for name in names):
            return "observed"
        return None

    @cached_property
    def lead_ranges(self) -> dict[str, tuple[str, np.ndarray]]:
        """The ranges of leads that are scored, by their keys in `metrics`. The last range covers every lead.

        Each has a label, and a mask that broadcasts to [series, origin, lead].
        """
        leads, day = np.arange(self.quantiles.shape[2]), self.load.day
        if days := self.config["days"]:
            ahead = self.days_ahead
            single_days = range(days[0], days[1] + 1)[:_MAX_DAYS_SCORED_SINGLY]
            ranges = {f"day {number}": (f"day {number}", ahead == number) for number in single_days}
            if days[0] < days[1]:
                label = f"days {days[0]}-{days[1]}"
                ranges[label] = (label, self._is_forecast)
            return ranges
        first = 0 if self.issues is None else int(self._is_forecast.any(axis=(0, 1)).argmax())
        lengths = sorted({min(steps, len(leads) - first) for steps in (day, 7 * day, len(leads))})
        return {f"1-{steps}": (f"up to {describe(steps * self.load.step)}", leads < first + steps) for steps in lengths}

    @cached_property
    def days_ahead(self) -> np.ndarray:
        """[series, origin, lead]: local days from the day of issue."""
        assert self.issues is not None
        rows = self.past_forecasts.origins[:, None] + np.arange(self.quantiles.shape[2])
        instants = self.load.rows(0, int(rows.max()) + 1).timestamps
        by_place = {}
        for place in set(self.load.places):
            dates, issued = (
                place.wall_clock(times).to_numpy().astype("datetime64[D]") for times in (instants, self.issues)
            )
            by_place[place] = (dates[rows] - issued[:, None]).astype(np.int16)
        return np.stack([by_place[place] for place in self.load.places])

    @cached_property
    def alert_cases(self) -> Cases:
        """A total that is a tree's root has the root's limits, and is not counted again."""
        days, in_total = self.days, self.in_total
        if in_total is not None and self.load.tree and in_total.sum(axis=0).max() == 1:
            days, in_total = days[:-1], None
        return alert_cases(self.load, self.past_forecasts.origins, days, in_total)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis(self.past_forecasts, self.band(0.1), self.band(0.9))

    @cached_property
    def rival(self) -> np.ndarray | None:
        """[series, origin, lead]: the rival's forecast, at the steps that the model forecast. None with no rival."""
        if self.load.rival is None:
            return None
        rows = self.past_forecasts.origins[:, None] + np.arange(self.quantiles.shape[2])
        if not self.is_rival_as_issued:
            values = self.load.rival.forecast.laid_on(self.load.rows(0, int(rows.max()) + 1))[:, rows]
            return metrics.where_known(values, self.past_forecasts.forecast)
        table, issues = (
            issues_of(self.load.rival),
            self.load.timestamps[rows[:, 0]] if self.issues is None else self.issues,
        )
        known = [
            latest_on(table, self.load.rows(own[0], own[-1] + 1), issue.timestamp())
            for own, issue in zip(rows, issues, strict=True)
        ]
        return metrics.where_known(np.stack(known, axis=1), self.past_forecasts.forecast)

    @cached_property
    def is_rival_as_issued(self) -> bool:
        """Whether each forecast is set against the rival's values that were known when it was issued."""
        rival = self.load.rival
        if rival is None or rival.issues is None or not rival.is_dated:
            return False
        return self.config["use_rival"] or bool(rival.issues.duplicated(["series", "time"]).any())

    @property
    def rival_name(self) -> str:
        assert self.load.rival is not None
        return self.load.rival.name

    def band(self, level: float) -> np.ndarray:
        """[series, origin, lead]: the quantile at one level."""
        return self.quantiles[..., self.levels.index(level)]

    def table(self, as_text: bool) -> pd.DataFrame:
        """The rows of forecasts.csv. With `as_text`, the timestamps are strings."""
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
            name = f"{self.rival_name}_rival" if self.rival_name in columns else self.rival_name
            columns[name] = self.rival.ravel()
        return pd.DataFrame(columns).dropna(subset="forecast", ignore_index=True)

    @cached_property
    def _is_forecast(self) -> np.ndarray:
        return ~np.isnan(self.past_forecasts.forecast)

    @cached_property
    def _scores_by_range(self) -> dict[str, dict[str, np.ndarray]]:
        return {key: self._scores(chosen) for key, (_, chosen) in self.lead_ranges.items()}

    def _scores(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        """Each score by series, over the steps in the mask `chosen`."""
        past = self.past_forecasts
        # To save time, first cut off the leads that lie outside the mask for every forecast.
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

    def _rival_scores(self, rival: np.ndarray) -> dict[str, Any]:
        """Scores on the steps that both the rival and the model forecast. The gap is the rival's WAPE minus ours."""
        past = self.past_forecasts
        scores = metrics.point_scores(rival, past.actual)
        ours = metrics.where_known(past.forecast, rival)
        our_wape = metrics.wape(ours, past.actual)
        gap = gap_between(rival, ours, past)
        shared = int(np.count_nonzero(~np.isnan(rival + past.actual)))
        scored = int(np.count_nonzero(~np.isnan(past.forecast + past.actual)))
        both = {"our_wape": metrics.mean(our_wape), "our_bias": metrics.mean(metrics.bias(ours, past.actual))}
        both |= {"gap": gap.size, "gap_low": gap.low, "gap_high": gap.high, "share": 100 * shared / max(scored, 1)}
        by_series = {
            name: for_json({"wape": scores["wape"][row], "our_wape": our_wape[row]})
            for row, name in enumerate(self.load.series)
        }
        return {"name": self.rival_name, **scores_of(_averaged(scores)), **for_json(both), "series": by_series}


def _averaged(scores: dict[str, np.ndarray]) -> dict[str, Tally]:
    """Each score's mean over the series, except the largest relative error, which takes the maximum."""
    return means_of(scores) | {"largest_relative_error": largest_of(scores["largest_relative_error"])}


def for_json(scores: dict[str, Any]) -> dict[str, float | None]:
    """The scores as floats, with None for NaN and infinity, which JSON cannot hold."""
    return {name: float(value) if math.isfinite(value) else None for name, value in scores.items()}
