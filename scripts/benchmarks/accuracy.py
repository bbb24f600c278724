"""Scores models and peers on a benchmark, each in a process of its own, one at a time.

python scripts/benchmarks/accuracy.py DATA_FOLDER grid8 forced_koopman "lstm model.hidden=64" mstl
"""

import argparse
import resource
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from peers import PEERS, Forecasts
from protocols import PROTOCOLS, Protocol

from koopcast.config import composed
from koopcast.evaluation.backtest import evaluate
from koopcast.runtime.workspace import Workspace
from koopcast.scoring import metrics

DECILES = [tenth / 10 for tenth in range(1, 10)]


def ours(task: Protocol, entrant: str) -> Forecasts:
    """The whole of `koopcast backtest`, bar its files."""
    model, *overrides = entrant.split()
    settings = [
        f"model={model}",
        f"horizon={task.horizon}",
        f"history={task.history or 'null'}",
        f"backtest.refit={task.refit}",
    ]
    result = evaluate(composed([*settings, *overrides]), task.load, Workspace(), task.origins)
    print("Peaks:", {name: round(score or 0, 2) for name, score in result.metrics["peaks"].items()}, file=sys.stderr)
    return result.past_forecasts.forecast, np.stack([result.band(level) for level in DECILES], axis=-1)


def scored_row(task: Protocol, entrant: str) -> str:
    # Imports are outside the clock, for us and for the peers.
    libraries = {"mstl": "statsforecast.models", "lightgbm": "mlforecast.lgb_cv"}
    import_module(libraries.get(entrant.partition("_")[0], "koopcast.fitting.panel"))
    began = time.perf_counter()
    points, deciles = PEERS[entrant](task) if entrant in PEERS else ours(task, entrant)
    seconds, actual = time.perf_counter() - began, task.actual()
    if task.scored:
        rows = [task.load.series.index(name) for name in task.scored]
        points, deciles, actual = points[rows], None if deciles is None else deciles[rows], actual[rows]
        first_days = metrics.wape(points[..., : task.day], actual[..., : task.day])
        print(
            "First day:",
            *(f"{name} {wape:.2f}" for name, wape in zip(task.scored, first_days, strict=True)),
            file=sys.stderr,
        )
    ranges = sorted({min(days * task.day, task.horizon) for days in (1, 7, 14)})

    def by_range(score, *arrays: np.ndarray, digits: int = 2) -> str:
        means = (metrics.mean(score(*(array[:, :, :last] for array in (*arrays, actual)))) for last in ranges)
        return " / ".join(f"{mean:.{digits}f}" for mean in means)

    cells = [entrant, by_range(metrics.wape, points), "", "", ""]
    if task.pooled:
        cells[1] += f" (pooled {metrics.wape(points[None], actual[None])[0]:.2f})"
    if task.mape:
        cells[1] += f" (MAPE {100 * np.abs(points / actual - 1).mean():.2f})"
    if task.ranges is not None:
        cells[1] += f" (RMSE {(np.sqrt(((points - actual) ** 2).mean(axis=-1)) / task.ranges).mean():.3f})"
    if deciles is not None:
        band = deciles[..., 0], deciles[..., -1]
        each = metrics.coverage(*band, actual)
        cells[2:] = (
            by_range(metrics.crps, deciles),
            by_range(metrics.coverage, *band, digits=1),
            f"{each.min():.0f}-{each.max():.0f}",
        )
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return "| " + " | ".join([*cells, f"{seconds:.1f}", f"{megabytes:.0f}"]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("benchmark", choices=PROTOCOLS)
    parser.add_argument(
        "entrants", nargs="*", default=["forced_koopman", *PEERS], help=f"models, or {', '.join(PEERS)}"
    )
    parser.add_argument("--in-process", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.in_process:
        print(scored_row(PROTOCOLS[given.benchmark](given.folder), given.entrants[0]))
        return
    print("| model | WAPE | CRPS | in 80% band | by series | seconds | MB |\n" + "|---" * 7 + "|", flush=True)
    for entrant in given.entrants:
        subprocess.run([sys.executable, __file__, given.folder, given.benchmark, entrant, "--in-process"], check=True)


if __name__ == "__main__":
    main()
