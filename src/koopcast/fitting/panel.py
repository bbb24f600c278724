"""Fits a panel of any size, a chunk of series at a time."""

import math
from dataclasses import replace

import numpy as np

from koopcast.aggregation.totals import check_declared
from koopcast.aggregation.tree.reconciliation import Reconciler
from koopcast.config import Config, limits
from koopcast.data.cleaning.cleaner import as_measured
from koopcast.data.events import named_events, warn_of_unknown_series
from koopcast.data.history_length import reason_too_short
from koopcast.data.load_data import LoadData
from koopcast.data.plausibility import misreading_warnings
from koopcast.data.rival import ASSUMPTION
from koopcast.distribution.resampled_days import on_off_forecasts
from koopcast.errors import KoopcastError, is_out_of_memory, whole_number
from koopcast.fitting.chunk import build_model, fit_chunk
from koopcast.fitting.history import FitHistory
from koopcast.models.model import Model
from koopcast.prediction.fitted_chunk import FittedChunk, deserialise_all, serialise_all
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.forecast_builder import FIT_FAILED
from koopcast.runtime.engines import running_on
from koopcast.runtime.workspace import Serialised, Workspace
from koopcast.uncertainty.saturation import Saturation
from koopcast.weather.climate import Climate, covers_seasons
from koopcast.weather.history import has_weather
from koopcast.weather.standard_units import guessed_degrees

_CELLS_A_CHUNK = 3_200_000  # series times steps; a fit of this size takes about 3 GB
_LEADS_A_CHUNK = 400_000  # series times the horizon's steps; this too takes about 3 GB
_SMALLEST_CHUNK = 16  # however long the history, since series in a chunk learn from each other


def fit_panel(config: Config, history: FitHistory, workspace: Workspace) -> FittedModel:
    """Fits every chunk on the configured engine, and then what the chunks share: climate, tails and tree."""
    load, horizon, model = history.load, history.task.horizon, build_model(config)
    size = _chunk_size(config, model, load, horizon)
    limits.check_model_sizes(config["model"], load.step)
    limits.check_paths(config["paths"], horizon, min(size, len(load.series)))
    check_declared(config["sums"] or (), load.series)

    if not has_weather(load):  # the sun's position then adds next to nothing, so the model is not given it
        load = replace(load, coordinates=None)
    left_out = _not_worth_fitting(load)
    groups = _chunk_rows(load, left_out, size)
    pieces = [(group, workspace.within(f"chunk-{at}", logs=at == 0)) for at, group in enumerate(groups)]
    chunks: list[FittedChunk] = []
    warn_of_unknown_series(load.events or (), load.series)
    warnings = [
        f"The event {name!r} has no past example, so its effect cannot be learned."
        for name in named_events(load.events or ())
        if not load.has_met(name).any()
    ]
    with running_on(config["engine"]):
        for serialised in workspace.each("Chunks", _fit_isolating_faults, pieces, len(pieces), config, load, horizon):
            chunks += deserialise_all(serialised)
            left_out |= serialised.facts["failed"]
            warnings += serialised.facts["warnings"]
    if not chunks:
        raise KoopcastError(f"{config['name']} could not be fitted to any series: {list(left_out.values())[-1]}")
    climate = Climate.of(load) if (history.task.weather or has_weather(load)) and covers_seasons(load) else None
    task = replace(history.task, resamples_on_off_loads=model.resamples_on_off_loads)
    task = replace(task, guessed_degrees=guessed_degrees(load)) if model.converts_weather else task
    if config["use_rival"] and not model.uses_rival:
        task = replace(task, rival_delay=None)
        warnings.append(f"{config['name']} cannot use a rival, so use_rival has no effect on it.")
    elif model.uses_rival and load.rival and not load.rival.is_dated:
        warnings.append(ASSUMPTION)
    fitted = FittedModel(config, task, chunks, left_out, climate, saturation=Saturation.of(load.values, load.day))
    held_out = fitted.held_out_forecasts(as_measured(load, history.changes))
    warnings += [
        *history.warnings,
        *misreading_warnings(load),
        *held_out.accuracy_warnings(exempt=_resampled_rows(fitted, held_out.load)),
    ]
    reconciler = Reconciler.of(fitted.held_out_forecasts(load, with_rests=True)) if load.tree else None
    return replace(fitted, reconciler=reconciler, warnings=tuple(dict.fromkeys(warnings)))


def _resampled_rows(fitted: FittedModel, load: LoadData) -> list[int]:
    """The series whose next forecast will resample their recent days."""
    if not fitted.task.resamples_on_off_loads:
        return []
    span = load.rows(load.steps.size - fitted.context, load.steps.size + 1)
    return list(on_off_forecasts(span, fitted.context, np.ones(len(load.series), dtype=bool)))


def _chunk_rows(load: LoadData, left_out: dict[str, str], size: int) -> list[np.ndarray]:
    """The rows of each chunk. A tree's parents get chunks apart, so its leaves are fitted as if it had none."""
    is_upper = np.isin(load.series, [*load.tree.children, *load.tree.rests] if load.tree else [])
    kinds = (np.flatnonzero(kind & ~np.isin(load.series, list(left_out))) for kind in (~is_upper, is_upper))
    return [group for rows in kinds if len(rows) for group in np.array_split(rows, math.ceil(len(rows) / size))]


def _chunk_size(config: Config, model: Model, load: LoadData, horizon: int) -> int:
    if config["chunk"] is not None:
        return whole_number(config["chunk"], "chunk")
    return min(
        model.series_at_once,
        max(min(_CELLS_A_CHUNK // load.values.shape[1], _LEADS_A_CHUNK // horizon), _SMALLEST_CHUNK),
    )


def _not_worth_fitting(history: LoadData) -> dict[str, str]:
    """The series that are left to the fallback, with the reason: too short, or constant.

    The fallback is exact for a constant series. Such a series is fitted only if there would otherwise be nothing to
    fit.
    """
    short = {
        name: reason
        for name, values in zip(history.series, history.values, strict=True)
        if (reason := reason_too_short(values, history))
    }
    flat = np.fmax.reduce(history.values, axis=1) == np.fmin.reduce(history.values, axis=1)
    both = {history.series[at]: "constant" for at in np.flatnonzero(flat)} | short
    return both if len(both) < len(history.series) else short


def _fit_isolating_faults(
    piece: tuple[np.ndarray, Workspace], config: Config, history: LoadData, horizon: int
) -> Serialised:
    """When a fit fails, the chunk is halved until the series at fault stands alone."""
    rows, workspace = piece
    chunks, failed, halved, waiting = [], {}, [], [rows]
    setting_warnings: list[str] = []
    failures_left = 4 * len(rows).bit_length()  # enough to find a few bad series; more means a bad model
    while waiting:
        group = waiting.pop()
        try:
            chunk, setting_warnings = fit_chunk(
                config, history.take(group), horizon, workspace if group is rows else Workspace()
            )
            chunks.append(chunk)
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
    serialised = serialise_all(chunks)
    return Serialised(
        serialised.facts | {"failed": failed, "warnings": setting_warnings + warnings[:1]}, serialised.tensors
    )
