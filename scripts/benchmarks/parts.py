"""What the default model gains from a member, on the suite: its score alone, and the mix's score without it.

python scripts/benchmarks/parts.py DATA_FOLDER EXPERT.csv [SETTING ...]

The scores are over those that expert.py has printed.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from suite import HORIZON_DAYS, Task, by_kind, percent_of_load, read_task

from koopcast.config import composed
from koopcast.fitting.history import prepare_history
from koopcast.fitting.panel import fit_panel
from koopcast.models.pretrained.covariate_roles import CovariateRoles
from koopcast.prediction.online_learning import caught_up
from koopcast.runtime.workspace import Workspace
from koopcast.uncertainty.mix import Mix

LEFT_OUT = {
    "the mix": (),
    "without the linear system": ("linear",),
    "without the hourly regression": ("hourly",),
    "without the online operator": ("online",),
    "without the network, and so the operator": ("network", "online"),
    "without the medians": ("same_weekday", "same_hour"),
}


def variants(
    mix: Mix, member_names: tuple[str, ...], members: torch.Tensor, lead_hours: torch.Tensor
) -> dict[str, torch.Tensor]:
    """Forecasts [series, lead] by label, from the members' forecasts [series, lead, member]."""
    forecasts = {f"{name} alone": members[..., member_names.index(name)] for name in ("linear", "network")}
    for label, names in LEFT_OUT.items():
        banned = mix.blends[:, [name in names for name in member_names]].any(1)
        reduced_mix = Mix(len(members), mix.blends, mix.log_prior.masked_fill(banned, -torch.inf))
        reduced_mix.sums = mix.sums
        forecasts[label] = (members * reduced_mix(lead_hours)).sum(-1)
    prior_weights = Mix(1, mix.blends, mix.log_prior)(lead_hours)
    return forecasts | {"with weights fixed at the prior": (members * prior_weights).sum(-1)}


@torch.no_grad()
def wapes(task: Task, settings: list[str]) -> dict[str, float]:
    """The WAPE of every variant on one task."""
    load, horizon = task.load, HORIZON_DAYS * task.day
    config = composed([f"horizon={horizon}", *settings])
    with torch.enable_grad():
        model = fit_panel(config, prepare_history(config, load.rows(0, task.first)), Workspace())
    forecasts = []
    for origin in range(task.first, task.first + task.count * task.stride, task.stride):
        model = caught_up(model, load, origin)
        [chunk], (past, _) = model.chunks, model.cleaned_context(load, origin)
        ahead = load.rows(origin, origin + horizon).take(rows := load.positions(chunk.series)).covariates
        [(chunk, windows)] = chunk.after_learning([chunk.windows(past.take(rows), ahead, horizon)])
        members = chunk.predictor.members_for_windows(windows)[:, 0]
        mix, lead_hours = chunk.predictor.online_state.mix, torch.arange(horizon) * 24 / task.day
        forecasts.append(variants(mix, chunk.predictor.members, members, lead_hours))
    actual, floor = task.at_lags(0)[rows], np.where(np.isin(chunk.series, model.task.signed), -np.inf, 0)
    points = {name: torch.stack([by_name[name] for by_name in forecasts], 1).double().numpy() for name in forecasts[0]}
    return {
        name: percent_of_load(np.abs(chunk.scaler.unscale(scaled).clip(floor[:, None, None]) - actual), actual).mean()
        for name, scaled in points.items()
    }


def main(folder: str, expert: str, *settings: str) -> None:
    published = pd.read_csv(Path(folder) / "suite/tasks.csv", index_col="task")
    scores = {}
    for name, row in published.iterrows():
        task = read_task(Path(folder), row)
        scores[name] = without_layer = wapes(task, list(settings))
        if task.load.covariate_names:
            with mock.patch.object(CovariateRoles, "has_any", False):
                without_layer = wapes(task, list(settings))
        scores[name] = scores[name] | {"without the DMD layer": without_layer["the mix"]}
    print(by_kind(scores, pd.read_csv(expert, index_col="task")["wape"], published["kind"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
