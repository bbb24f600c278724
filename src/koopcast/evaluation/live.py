"""The scores of the forecasts that a job has issued."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from koopcast.data.places import Place
from koopcast.evaluation.result import DECILES, Evaluation
from koopcast.scoring import metrics
from koopcast.scoring.tallies import Tally, means_of

BETWEEN_CAUSES = "\n\n"  # in the record's column `causes`


def causes_in(text: str) -> list[str]:
    return text.split(BETWEEN_CAUSES) if text else []


@dataclass(frozen=True, eq=False, repr=False)
class LiveEvaluation(Evaluation):
    """An `Evaluation` whose origins are a job's runs."""

    runs: pd.DataFrame  # a row for each origin, from `with_stamps`

    @property
    def is_degraded(self) -> np.ndarray:
        """[origin]."""
        return self.runs["degraded"].to_numpy(dtype=bool)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        return with_runs_listed(super().metrics, self.runs)

    @cached_property
    def tallies(self) -> dict[str, Any]:
        """A backtest's, and the scores of each run, of each day's runs, and of the sound and the degraded."""
        stamps = self.runs["stamp"].to_numpy(dtype=str)
        return super().tallies | {
            "weather": "as issued" if self.runs["weather_issued"].notna().any() else self.weather,
            "by_health": self._by_group(np.where(self.is_degraded, "degraded", "sound")),
            "by_day": self._by_group(stamps.astype("U10")),
            "runs": self._by_group(stamps),
        }

    def table(self, as_text: bool) -> pd.DataFrame:
        """The rows of a backtest's forecasts.csv, and whether each is from a degraded run."""
        table = super().table(as_text)
        is_forecast = ~np.isnan(self.past_forecasts.forecast)
        return table.assign(degraded=np.broadcast_to(self.is_degraded[:, None], is_forecast.shape)[is_forecast])

    def _by_group(self, group_of_run: np.ndarray) -> dict[str, dict[str, Tally]]:
        """The scores of each group of runs, averaged over the series."""
        past, deciles, found = self.past_forecasts, [self.levels.index(level) for level in DECILES], {}
        for group in np.unique(group_of_run).tolist():
            runs = np.flatnonzero(group_of_run == group)
            forecast, actual, quantiles = (
                past.forecast[:, runs],
                past.actual[:, runs],
                self.quantiles[:, runs][..., deciles],
            )
            scores = metrics.main_scores(forecast, quantiles[..., 0], quantiles[..., -1], past.naive[:, runs], actual)
            scores["crps"] = metrics.crps(quantiles, actual)
            if self.rival is not None:
                scores["wape_rival"] = metrics.wape(self.rival[:, runs], actual)
            counts = {"runs": len(runs), "degraded": int(self.is_degraded[runs].sum())}
            found[group] = {name: Tally("largest", count) for name, count in counts.items()} | means_of(scores)
        return found


def with_stamps(runs: pd.DataFrame, place: Place) -> pd.DataFrame:
    """The record's table `runs`, with each time of issue as local text too."""
    return runs.assign(stamp=place.iso(pd.DatetimeIndex(runs["issued"])))


def with_runs_listed(scores: dict[str, Any], runs: pd.DataFrame) -> dict[str, Any]:
    """The metrics, with the scores of the runs in a list, oldest first. Each gains its version and its causes."""
    listed = [
        scores["runs"][stamp]
        | {"issued": stamp, "version": version if isinstance(version, str) else None, "causes": causes_in(causes)}
        for stamp, version, causes in runs[["stamp", "version", "causes"]].to_numpy()
        if stamp in scores["runs"]
    ]
    return scores | {"runs": listed, "by_day": dict(sorted(scores["by_day"].items()))}
