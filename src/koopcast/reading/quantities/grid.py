"""Lays readings out on one regular grid."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data import limits
from koopcast.errors import KoopcastError
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.table import WHOLE_ROWS, BadCellsError, Findings, Table


@dataclass
class Grid:
    series: list[str]
    start: np.datetime64
    step: np.timedelta64
    values: np.ndarray  # [series, time]
    covariates: np.ndarray  # [1 or series, time, covariate]


def series_of(portions: list[TimedReadings]) -> list[str]:
    return list(
        dict.fromkeys(name for portion in portions if portion.load.size for row in portion.names for name in row)
    )


def lay_out(portions: list[TimedReadings], step: np.timedelta64, findings: Findings) -> Grid:
    """Puts each reading on the grid as it is. A later portion's readings replace an earlier portion's."""
    loaded = np.concatenate([portion.instants[~np.isnan(portion.load).all(axis=1)] for portion in portions])
    if not len(loaded):
        raise KoopcastError("The load column holds no readings. Check data.target.")
    for portion in portions:
        check_on_grid(portion, loaded.min(), step)
    grid = empty_grid(portions, loaded.min(), loaded.max(), step)
    for portion in portions:
        if portion.load.size:
            _write_readings(grid, *_cells(grid, portion), portion, findings)
    return with_covariates(grid, portions)


def check_on_grid(portion: TimedReadings, start: np.datetime64, step: np.timedelta64) -> None:
    is_off = ((portion.instants - start) % step).astype(bool) & portion.filled & (portion.instants >= start)
    if is_off.any():
        raise BadCellsError(
            f"Row {portion.lines[is_off.argmax()]} of {portion.table.name} falls between the data's "
            f"{describe(pd.Timedelta(step))} steps. If the steps are mixed or uneven, set data.resample=1h, say.",
            portion.table.name,
            {WHOLE_ROWS: portion.lines[is_off]},
        )


def empty_grid(portions: list[TimedReadings], start: np.datetime64, last: np.datetime64, step: np.timedelta64) -> Grid:
    """A grid of NaN. It continues past the `last` reading for as long as there are covariates."""
    ahead = [portion.instants[~np.isnan(portion.covariates).all(axis=1)] for portion in portions]
    series, steps = series_of(portions), int((np.concatenate([[last], *ahead]).max() - start) // step) + 1
    advice = limits.SPLIT + " Or lengthen its step, as with data.resample=1h." * bool(step < np.timedelta64(5, "m"))
    limits.check_size("The data's grid", steps, limits.MOST_STEPS, "steps", advice)
    limits.check_size("The data's grid", steps * len(series), limits.MOST_CELLS, "cells", advice)
    return Grid(series, start, step, np.full((len(series), steps), np.nan), np.empty((1, steps, 0)))


def with_covariates(grid: Grid, portions: list[TimedReadings]) -> Grid:
    """Adds the portions' covariates to the grid. They are stored once if they are the same for every series."""
    if not (count := portions[0].covariates.shape[1]):
        return grid
    shared = (
        len({(len(portion.names), portion.names[0][0]) for portion in portions if portion.names}) == 1
        and len(portions[0].names) == 1
    )
    shape = (1 if shared else len(grid.series), grid.values.shape[1], count)
    limits.check_covariate_values(*shape)
    covariates = np.full(shape, np.nan)
    for portion in portions:
        inside, series_rows, columns = _cells(grid, portion)
        for covariate, column in enumerate(portion.covariates[inside].T):
            rows = np.zeros((len(inside), 1), int) if shared else series_rows
            row, owner = np.nonzero((rows >= 0) & ~np.isnan(column)[:, None])
            covariates[rows[row, owner], columns[row], covariate] = column[row]
    if np.array_equal(covariates, np.broadcast_to(covariates[:1], covariates.shape), equal_nan=True):
        covariates = covariates[:1].copy()
    return replace(grid, covariates=covariates)


def clash(portion: TimedReadings, first: int, second: int, lines: dict[str, np.ndarray]) -> BadCellsError:
    """The error for two lines that give different readings for the same time. `lines` has all such, by series."""
    if portion.clock is None:
        of_the_clock = ""
    elif portion.clock:
        of_the_clock = f" They were read in {portion.clock}: if they follow another clock, name it in data.clock."
    else:
        of_the_clock = " If the clock changes there, set data.timezone."
    return BadCellsError(
        f"Rows {first} and {second} of {portion.table.name} give different readings for the same time.{of_the_clock} "
        "If they are two series, name the column that tells them apart in data.series. If other columns hold the time, "
        "name them in data.time. Otherwise remove one.",
        portion.table.name,
        lines,
    )


def note_revisions(table: Table, revised: int, readings: int, findings: Findings) -> None:
    """Notes that `table` replaces `revised` earlier readings, or refuses it if that looks like a mistake."""
    if revised > 0.5 * readings and readings > 48:
        raise KoopcastError(
            f"{table.name} covers an earlier file's times with other readings. If they are "
            "different series, give their load columns different headers; otherwise remove one, or set data.sheet."
        )
    if not table.revisable:
        raise KoopcastError(f"{table.name} clashes with another sheet. Choose one in data.sheet.")
    findings.note(f"{table.name} revises {revised:,} reading(s) of an earlier file; its values were taken.")


def _cells(grid: Grid, portion: TimedReadings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The portion's rows that lie on the grid, their series' positions as [row, column], and their steps."""
    columns = (portion.instants - grid.start) // grid.step
    inside = np.flatnonzero(portion.filled & (columns >= 0) & (columns < grid.values.shape[1]))
    position = {name: index for index, name in enumerate(grid.series)}
    series_rows = np.array([[position.get(name, -1) for name in row] for row in portion.names or [grid.series]])
    series_rows = (
        np.broadcast_to(series_rows, (len(inside), series_rows.shape[1]))
        if len(series_rows) == 1
        else series_rows[portion.ids[inside]]
    )
    return inside, series_rows, columns[inside]


def _write_readings(
    grid: Grid,
    inside: np.ndarray,
    series_rows: np.ndarray,
    columns: np.ndarray,
    portion: TimedReadings,
    findings: Findings,
) -> None:
    """Writes the portion's readings into the grid, and deals with clashes, revisions and duplicates."""
    values, load = grid.values, portion.load[inside]
    known = ~np.isnan(load)
    cells, readings = (series_rows * values.shape[1] + columns[:, None])[known], load[known]
    flat = values.reshape(-1)
    earlier, filled = flat[cells], np.count_nonzero(~np.isnan(flat))
    flat[cells] = readings
    if (differs := flat[cells] != readings).any():
        lines = np.broadcast_to(portion.lines[inside, None], load.shape)[known]
        first, clashes = lines[cells == cells[differs.argmax()]], np.isin(cells, cells[differs])
        by_series = pd.Series(lines[clashes]).groupby(cells[clashes] // values.shape[1])
        raise clash(portion, first[0], first[-1], {grid.series[row]: own.to_numpy() for row, own in by_series})
    if revised := np.count_nonzero(~np.isnan(earlier) & (earlier != readings)):
        note_revisions(portion.table, int(revised), len(cells), findings)
    if repeats := len(cells) - revised - (np.count_nonzero(~np.isnan(flat)) - filled):
        findings.duplicates += int(repeats)
