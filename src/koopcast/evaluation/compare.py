"""Several models on the same origins, with an interval on each gap to the best."""

import math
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

_LEADERBOARD_SCORES = ("crps", "coverage", "mae", "rmse", "mape", "largest_relative_error", "seconds")


class Entrant(NamedTuple):
    """A model or a rival on the leaderboard."""

    forecast: np.ndarray  # [series, origin, lead]
    scores: dict[str, Any]


@dataclass(frozen=True)
class Comparison:
    results: dict[str, Evaluation]  # best first
    failures: dict[str, str]  # the reason, by model
    status: pd.DataFrame  # the series that a model did not forecast, by origin

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for result in self.results.values() for warning in result.warnings))

    @property
    def best(self) -> Evaluation:
        """The backtest of the best model. A rival is not counted."""
        return next(iter(self.results.values()))

    @cached_property
    def entrants(self) -> dict[str, Entrant]:
        """The models, and the rival if it has a score, best first.

        The rival may cover fewer steps, so it is ranked by its gap to the best model on the steps that both have.
        """
        best = self.best
        models = {
            name: Entrant(result.past_forecasts.forecast, result.metrics) for name, result in self.results.items()
        }
        if best.rival is None or best.metrics["rival"]["wape"] is None:
            return models
        ranking = [(_rank(entrant.scores), name, entrant) for name, entrant in models.items()]
        rival_name = f"{best.rival_name} (rival)" if best.rival_name in models else best.rival_name
        rival_scores = best.metrics["rival"]
        ranking.append((best.metrics["wape"] + rival_scores["gap"], rival_name, Entrant(best.rival, rival_scores)))
        return {name: entrant for _, name, entrant in sorted(ranking, key=lambda entry: entry[0])}

    def leaderboard(self) -> pd.DataFrame:
        """The rows of leaderboard.csv: the entrants, best first, and then the models that failed."""
        leader = next(iter(self.entrants.values()))
        rows = []
        for name, (forecast, scores) in self.entrants.items():
            gap = gap_between(forecast, leader.forecast, self.best.past_forecasts)
            rows.append(
                {"model": name, "wape": scores["wape"], "gap": gap.size, "gap_low": gap.low, "gap_high": gap.high}
                | {f"wape_{key}": scores.get("leads", {}).get(key, {}).get("wape") for key in self.best.lead_ranges}
                | {key: scores.get(key) for key in _LEADERBOARD_SCORES}
                | {"error": None, "bias": scores["bias"]}
            )
        return pd.DataFrame([*rows, *({"model": model, "error": why} for model, why in self.failures.items())])


def compare(configs: dict[str, Config], load: LoadData, workspace: Workspace) -> Comparison:
    """Backtests each config. A model that fails is reported, and does not stop the others."""
    pieces = []
    for index, config in enumerate(configs.values()):
        log_dir = workspace.log_dir and workspace.log_dir / f"{index}_{config['name']}"
        pieces.append((config, replace(workspace, log_dir=log_dir)))
    outcomes = dict(zip(configs, map_on_engine("Models", _evaluation_or_error, pieces, load), strict=True))
    finished = {model: outcome for model, outcome in outcomes.items() if isinstance(outcome, Evaluation)}
    failures = {model: why for model, outcome in outcomes.items() if (why := _failure_reason(outcome))}
    results = {model: result for model, result in finished.items() if model not in failures}
    if not results:
        raise KoopcastError("Every model failed. " + " ".join(f"{model}: {why}" for model, why in failures.items()))
    status = pd.concat([result.status.assign(compared=model) for model, result in finished.items()], ignore_index=True)
    return Comparison(dict(sorted(results.items(), key=lambda item: _rank(item[1].metrics))), failures, status)


def _rank(scores: dict[str, Any]) -> float:
    """The WAPE. A model that has none comes last."""
    return math.inf if scores["wape"] is None else float(scores["wape"])


def _failure_reason(outcome: Evaluation | str) -> str | None:
    """Why a model cannot be ranked; None if it can.

    A model that failed on some series is not ranked, since its score would include the fallback's forecasts. Series
    that are too short or constant get the fallback under every model alike, so they do not count as failures.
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


def _evaluation_or_error(piece: tuple[Config, Workspace], load: LoadData) -> Evaluation | str:
    config, workspace = piece
    try:
        return evaluate(in_this_process(config), load, workspace)
    except Exception as error:
        return str(error) if isinstance(error, KoopcastError) else f"{type(error).__name__}: {error}"
