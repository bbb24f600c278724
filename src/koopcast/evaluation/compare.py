"""Several models on the same origins, with an interval on each gap to the best."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing
from koopcast.evaluation.backtest import evaluate
from koopcast.evaluation.result import Evaluation
from koopcast.forecasting import metrics
from koopcast.forecasting.fitted_model import FIT_FAILED, NOT_FINITE
from koopcast.runtime.engines import in_this_process, map_on_engine
from koopcast.runtime.workspace import Workspace

_RESAMPLES = 2000
_FEWEST_BLOCKS = 3
SCORES = ("crps", "coverage", "mae", "rmse", "mape", "largest_relative_error", "seconds")


@dataclass(frozen=True)
class Comparison:
    results: dict[str, Evaluation]  # best first
    failures: dict[str, str]
    status: pd.DataFrame  # the series that a model did not forecast, by origin

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for result in self.results.values() for warning in result.warnings))

    def leaderboard(self) -> pd.DataFrame:
        best = next(iter(self.results.values()))
        rows = []
        for model, result in self.results.items():
            scores, (low, high) = result.metrics, gap_interval(result, best)
            gap = (scores["wape"] or 0) - (best.metrics["wape"] or 0)
            rows.append(
                {"model": model, "wape": scores["wape"], "gap": gap, "gap_low": low, "gap_high": high}
                | {f"wape_{leads}": one["wape"] for leads, one in scores["leads"].items()}
                | {name: scores[name] for name in SCORES}
                | {"error": None}
            )
        return pd.DataFrame([*rows, *({"model": model, "error": why} for model, why in self.failures.items())])


def compare(configs: dict[str, Config], load: LoadData, workspace: Workspace) -> Comparison:
    """Backtests each config. One that fails is reported, and the others go on."""
    logs = [workspace.log_dir and workspace.log_dir / f"{at}_{one['name']}" for at, one in enumerate(configs.values())]
    pieces = [(config, replace(workspace, log_dir=log)) for config, log in zip(configs.values(), logs, strict=True)]
    outcomes = dict(zip(configs, map_on_engine("Models", _outcome, pieces, load), strict=True))
    finished = {model: outcome for model, outcome in outcomes.items() if isinstance(outcome, Evaluation)}
    failures = {model: why for model, outcome in outcomes.items() if (why := _failure(outcome))}
    results = {model: result for model, result in finished.items() if model not in failures}
    if not results:
        raise KoopcastError("Every model failed. " + " ".join(f"{model}: {why}" for model, why in failures.items()))
    status = pd.concat([result.status.assign(compared=model) for model, result in finished.items()], ignore_index=True)
    return Comparison(dict(sorted(results.items(), key=lambda item: item[1].metrics["wape"] or 0)), failures, status)


def _failure(outcome: Evaluation | str) -> str | None:
    """A model that left some series to the fallback is not ranked, since its score would not be its own.

    Series that are too short or constant fall back under every model alike, so they do not count.
    """
    if isinstance(outcome, str):
        return outcome
    failed = outcome.status.loc[[reason.startswith((FIT_FAILED, NOT_FINITE)) for reason in outcome.status["reason"]]]
    if failed.empty:
        return None
    return (
        f"For {listing(failed['series'].unique(), 5)}, {failed['reason'].iloc[0]}. It is not ranked, since "
        "the fallback's forecasts would count as its own."
    )


def _outcome(piece: tuple[Config, Workspace], load: LoadData) -> Evaluation | str:
    config, workspace = piece
    try:
        return evaluate(in_this_process(config), load, workspace)
    except Exception as error:
        return str(error) if isinstance(error, KoopcastError) else f"{type(error).__name__}: {error}"


def gap_interval(result: Evaluation, best: Evaluation) -> tuple[float, float]:
    """A 95% interval on the gap in WAPE, by a circular block bootstrap over origins. NaN with too few origins.

    Forecasts whose horizons overlap share their weather, so a block is at least a horizon long.
    """
    past_forecasts = result.past_forecasts
    count, horizon = past_forecasts.actual.shape[1:]
    stride = np.diff(past_forecasts.origins).min(initial=horizon)
    length = max(math.ceil(horizon / stride), round(count ** (1 / 3)))
    if count < _FEWEST_BLOCKS * length or not np.nan_to_num(past_forecasts.actual).any():
        return math.nan, math.nan
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, math.ceil(count / length), 1))
    drawn = ((starts + np.arange(length)) % count).reshape(_RESAMPLES, -1)[:, :count]
    times_drawn = np.stack([np.bincount(row, minlength=count) for row in drawn], axis=1)
    extra_error = np.nansum(
        np.abs(past_forecasts.forecast - past_forecasts.actual)
        - np.abs(best.past_forecasts.forecast - past_forecasts.actual),
        axis=2,
    )
    gaps = 100 * metrics.ratio(
        extra_error @ times_drawn, np.nansum(np.abs(past_forecasts.actual), axis=2) @ times_drawn
    )
    low, high = np.nanquantile(metrics.series_means(gaps.T), [0.025, 0.975])
    return float(low), float(high)
