"""The scores of the forecasts that a job has issued."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from koopcast.evaluation.result import DECILES, Evaluation, for_json
from koopcast.scoring import metrics

BETWEEN_CAUSES = "\n\n"  # in the record's column `causes`


def causes_in(text: str) -> list[str]:
    return text.split(BETWEEN_CAUSES) if text else []


@dataclass(frozen=True, eq=False, repr=False)
class LiveEvaluation(Evaluation):
    """An `Evaluation` whose origins are a job's runs."""

    runs: pd.DataFrame  # a row for each origin, from the record's table `runs`

    @property
    def is_degraded(self) -> np.ndarray:
        """[origin]."""
        return self.runs["degraded"].to_numpy(dtype=bool)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """A backtest's metrics, and the scores of each run, of each day's runs, and of the sound and the degraded."""
        assert self.issues is not None
        stamps, causes = self.load.places[0].iso(self.issues), map(causes_in, self.runs["causes"])
        by_run = self._by_group(np.arange(len(stamps)))
        for scores, stamp, version, texts in zip(by_run, stamps, self.runs["version"], causes, strict=True):
            scores |= {
                "issued": stamp,
                "version": version if isinstance(version, str) else None,
                "causes": texts,
            }
        days, day_of_run = np.unique(stamps.astype("U10"), return_inverse=True)
        kinds, kind_of_run = np.unique(np.where(self.is_degraded, "degraded", "sound"), return_inverse=True)
        return super().metrics | {
            "weather": "as issued" if self.runs["weather_issued"].notna().any() else self.weather,
            "by_health": dict(zip(kinds.tolist(), self._by_group(kind_of_run), strict=True)),
            "by_day": dict(zip(days.tolist(), self._by_group(day_of_run), strict=True)),
            "runs": by_run,
        }

    def table(self, as_text: bool) -> pd.DataFrame:
        """The rows of a backtest's forecasts.csv, and whether each is from a degraded run."""
        table = super().table(as_text)
        is_forecast = ~np.isnan(self.past_forecasts.forecast)
        return table.assign(degraded=np.broadcast_to(self.is_degraded[:, None], is_forecast.shape)[is_forecast])

    def _by_group(self, group_of_run: np.ndarray) -> list[dict[str, Any]]:
        """The scores of each group of runs, averaged over the series. Groups are numbered from 0."""
        past, deciles, found = self.past_forecasts, [self.levels.index(level) for level in DECILES], []
        for group in range(group_of_run.max() + 1):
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
            found.append(counts | for_json({name: metrics.mean(values) for name, values in scores.items()}))
        return found
