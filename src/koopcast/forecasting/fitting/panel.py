"""Fits a panel of any size, a chunk of series at a time."""

import math

import numpy as np
import pandas as pd

from koopcast.config import Config, limits
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, is_out_of_memory, whole_number
from koopcast.forecasting.fitted_chunk import Fitted, pack_all, unpack_all
from koopcast.forecasting.fitted_model import FIT_FAILED, Fleet
from koopcast.forecasting.fitting.chunk import build_model, fit, idle_settings
from koopcast.forecasting.task import Task, fit_history, shortfall
from koopcast.forecasting.totals import check_declared
from koopcast.runtime.engines import running_on
from koopcast.runtime.workspace import Packed, Workspace

_CELLS_A_CHUNK = 1_600_000  # series times steps
_LEAST_CHUNK = 8


def fit_fleet(config: Config, load: LoadData, workspace: Workspace) -> tuple[Fleet, pd.DataFrame]:
    """The fitted fleet, and what cleaning changed on the way."""
    history, model = fit_history(load, config["history"]), build_model(config)
    horizon = Task.of(history, config["horizon"]).horizon  # before cleaning, which needs a usable step
    size = min(model.series_at_once, max(_CELLS_A_CHUNK // history.values.shape[1], _LEAST_CHUNK) * 2)
    size = size if config["chunk"] is None else whole_number(config["chunk"], "chunk")
    limits.check_model_sizes(config["model"], history.step)
    limits.check_paths(config["paths"], horizon, min(size, len(history.series)))
    check_declared(config["sums"] or (), history.series)
    history, changes = Cleaner(**config["cleaning"])(history)
    task, left_out = Task.of(history, config["horizon"]), _unfit(history)
    rows = np.flatnonzero([name not in left_out for name in history.series])
    groups = np.array_split(rows, math.ceil(len(rows) / size))
    pieces = [(group, workspace.within(f"chunk-{at}", logs=at == 0)) for at, group in enumerate(groups)]

    chunks: list[Fitted] = []
    warnings = idle_settings(config, model)
    with running_on(config["engine"]):
        for packed in workspace.each("Chunks", _fit_chunk, pieces, config, history, task.horizon):
            chunks += unpack_all(packed)
            left_out |= packed.facts["failed"]
            warnings += packed.facts["warnings"]
    if not chunks:
        raise KoopcastError(f"{config['name']} could not be fitted to any series: {list(left_out.values())[-1]}")
    return Fleet(config, task, chunks, left_out, tuple(dict.fromkeys(warnings))), changes


def _unfit(history: LoadData) -> dict[str, str]:
    """A flat series is left to the fallback, which is exact for it, unless there is nothing else to fit."""
    short = {
        name: reason
        for name, values in zip(history.series, history.values, strict=True)
        if (reason := shortfall(values, history))
    }
    flat = np.fmax.reduce(history.values, axis=1) == np.fmin.reduce(history.values, axis=1)
    both = {history.series[at]: "constant" for at in np.flatnonzero(flat)} | short
    return both if len(both) < len(history.series) else short


def _fit_chunk(piece: tuple[np.ndarray, Workspace], config: Config, history: LoadData, horizon: int) -> Packed:
    """When a fit fails, the chunk is halved until the series at fault stands alone."""
    rows, workspace = piece
    chunks, failed, halved, waiting = [], {}, [], [rows]
    failures_left = 4 * len(rows).bit_length()  # past a few bad series, the fault is the model's
    while waiting:
        group = waiting.pop()
        try:
            chunks.append(fit(config, history.take(group), horizon, workspace if group is rows else Workspace()))
        except KoopcastError:
            raise
        except Exception as error:
            failures_left -= 1
            if len(history.series) == 1 or not failures_left or is_out_of_memory(error):
                raise
            cause = f"{type(error).__name__}: {error}"
            if len(group) == 1:
                failed[history.series[group[0]]] = f"{FIT_FAILED} with {cause}"
            else:
                halved.append((group, cause))
                waiting += np.array_split(group, 2)[::-1]
    warnings = [
        f"The fit of {len(group):,} series together failed with {cause}. No one series was at fault, so they were "
        "fitted in smaller groups, which learn nothing from each other."
        for group, cause in halved
        if not any(history.series[row] in failed for row in group)
    ]
    packed = pack_all(chunks)
    return Packed(packed.facts | {"failed": failed, "warnings": warnings[:1]}, packed.tensors)
