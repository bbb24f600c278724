"""Lays readings out on one regular grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data.reading import limits
from koopcast.data.reading.table import Findings, Table
from koopcast.errors import KoopcastError


@dataclass
class TimedReadings:
    """Rows of one table, each with its instant."""

    table: Table
    lines: np.ndarray
    instants: np.ndarray  # datetime64[s]
    names: list[list[str]]  # the series of [id, column]; none for covariates that hold for all
    ids: np.ndarray
    load: np.ndarray  # [row, column]
    covariates: np.ndarray  # [row, covariate]

    @property
    def filled(self) -> np.ndarray:
        return ~(np.isnan(self.load).all(axis=1) & np.isnan(self.covariates).all(axis=1))


@dataclass
class Grid:
    series: list[str]
    start: np.datetime64
    step: np.timedelta64
    values: np.ndarray
    covariates: np.ndarray


def lay_out(portions: list[TimedReadings], step: np.timedelta64, findings: Findings) -> Grid:
    series = list(
        dict.fromkeys(name for portion in portions if portion.load.size for row in portion.names for name in row)
    )
    position = {name: at for at, name in enumerate(series)}
    loaded = np.concatenate([portion.instants[~np.isnan(portion.load).all(axis=1)] for portion in portions])
    if not len(loaded):
        raise KoopcastError("The load column holds no readings. Check data.target.")
    ahead = [portion.instants[~np.isnan(portion.covariates).all(axis=1)] for portion in portions]
    start, last = loaded.min(), np.concatenate([loaded, *ahead]).max()
    steps = int((last - start) // step) + 1

    limits.check_size("The data's grid", steps, limits.MOST_STEPS, "steps")
    limits.check_size("The data's grid", steps * len(series), limits.MOST_CELLS, "cells")
    values = np.full((len(series), steps), np.nan)
    shared = (
        len({(len(portion.names), portion.names[0][0]) for portion in portions if portion.names}) == 1
        and len(portions[0].names) == 1
    )
    covariates = np.full((1 if shared else len(series), steps, portions[0].covariates.shape[1]), np.nan)
    for portion in portions:
        inside = np.flatnonzero(portion.filled & (portion.instants >= start) & (portion.instants <= last))
        columns, rest = np.divmod(portion.instants[inside] - start, step)
        if rest.any():
            raise KoopcastError(
                f"Row {portion.lines[inside[rest.astype(bool).argmax()]]} of {portion.table.name} falls between "
                f"the data's {describe(pd.Timedelta(step))} steps. "
                "If the steps are mixed or uneven, average them: data.resample=1h, say."
            )
        owners = np.array([[position.get(name, -1) for name in row] for row in portion.names or [series]])
        owners = (
            np.broadcast_to(owners, (len(inside), owners.shape[1])) if len(owners) == 1 else owners[portion.ids[inside]]
        )
        if portion.load.size:
            _place(values, owners, columns, portion, inside, findings)
        for at, column in enumerate(portion.covariates[inside].T):
            rows = np.zeros((len(inside), 1), int) if shared else owners
            row, owner = np.nonzero((rows >= 0) & ~np.isnan(column)[:, None])
            covariates[rows[row, owner], columns[row], at] = column[row]
    if np.array_equal(covariates, np.broadcast_to(covariates[:1], covariates.shape), equal_nan=True):
        covariates = covariates[:1].copy()
    return Grid(series, start, step, values, covariates)


def _place(
    values: np.ndarray,
    owners: np.ndarray,
    columns: np.ndarray,
    portion: TimedReadings,
    inside: np.ndarray,
    findings: Findings,
) -> None:
    load = portion.load[inside]
    known = ~np.isnan(load)
    cells, readings = (owners * values.shape[1] + columns[:, None])[known], load[known]
    flat = values.reshape(-1)
    earlier, filled = flat[cells], np.count_nonzero(~np.isnan(flat))
    flat[cells] = readings
    if (clash := flat[cells] != readings).any():
        lines = np.broadcast_to(portion.lines[inside, None], load.shape)[known][cells == cells[clash.argmax()]]
        raise KoopcastError(
            f"Rows {lines[0]} and {lines[-1]} of {portion.table.name} give different readings for the same time. "
            "If the clock changes there, set data.timezone or data.clock; if they are two series, set data.series; "
            "otherwise remove one."
        )
    if revised := np.count_nonzero(~np.isnan(earlier) & (earlier != readings)):
        if revised > 0.5 * len(cells) and len(cells) > 48:
            raise KoopcastError(
                f"{portion.table.name} covers an earlier file's times with other readings. If they are "
                "different series, give their load columns different headers; otherwise remove one, or set data.sheet."
            )
        if not portion.table.revisable:
            raise KoopcastError(f"{portion.table.name} clashes with another sheet. Choose one in data.sheet.")
        findings.note(f"{portion.table.name} revises {revised:,} reading(s) of an earlier file; its values were taken.")
    if repeats := len(cells) - revised - (np.count_nonzero(~np.isnan(flat)) - filled):
        findings.duplicates += int(repeats)
