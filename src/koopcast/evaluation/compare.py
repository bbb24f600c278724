"""Several models on the same origins, with an interval on each gap to the best."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing
from koopcast.evaluation.backtest import evaluate
from koopcast.evaluation.gaps import gap_between
from koopcast.evaluation.result import Evaluation
from koopcast.prediction.forecast_builder import FIT_FAILED, NOT_FINITE
from koopcast.runtime.engines import in_this_process, map_on_engine
from koopcast.runtime.workspace import Workspace

SCORES = ("crps", "coverage", "mae", "rmse", "mape", "largest_relative_error", "seconds")


class Entrant(NamedTuple):
    forecast: np.ndarray
    scores: dict[str, Any]


@dataclass(frozen=True)
class Comparison:
    results: dict[str, Evaluation]  # best first
    failures: dict[str, str]
    status: pd.DataFrame  # the series that a model did not forecast, by origin

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for result in self.results.values() for warning in result.warnings))

    @property
    def best(self) -> Evaluation:
        """Of the models."""
        return next(iter(self.results.values()))

    @cached_property
    def entrants(self) -> dict[str, Entrant]:
        """The models, and any rival that has a score: best first, by their gaps to the best model."""
        best = self.best
        found = {model: Entrant(one.past_forecasts.forecast, one.metrics) for model, one in self.results.items()}
        if best.rival is None or best.metrics["rival"]["wape"] is None:
            return found
        entries = [(one.scores["wape"] or 0, name, one) for name, one in found.items()]
        name, scores = best.rival_name + " (rival)" * (best.rival_name in found), best.metrics["rival"]
        entries.append((best.metrics["wape"] + scores["gap"], name, Entrant(best.rival, scores)))
        return {name: one for _, name, one in sorted(entries, key=lambda entry: entry[0])}

    def leaderboard(self) -> pd.DataFrame:
        leader, rows = next(iter(self.entrants.values())), []
        for name, (forecast, scores) in self.entrants.items():
            gap = gap_between(forecast, leader.forecast, self.best.past_forecasts)
            rows.append(
                {"model": name, "wape": scores["wape"], "gap": gap.size, "gap_low": gap.low, "gap_high": gap.high}
                | {f"wape_{key}": scores.get("leads", {}).get(key, {}).get("wape") for key in self.best.lead_ranges}
                | {key: scores.get(key) for key in SCORES}
                | {"error": None, "bias": scores["bias"]}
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
