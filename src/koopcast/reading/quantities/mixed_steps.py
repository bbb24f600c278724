"""Readings whose step changes, as when a market moves from hours to quarters. All are laid on the shortest step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data.units import ENERGY
from koopcast.errors import KoopcastError
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.quantities.grid import Grid
from koopcast.reading.quantities.readings import Readings
from koopcast.reading.quantities.spacing import STEADY_RUN, spacing_of
from koopcast.reading.table import Findings

HOUR = np.timedelta64(1, "h")
_SHORTEST_STEP = 300  # seconds
_SHORTEST_RUN = 8  # this many equal gaps in a row are a shorter step, and not stray stamps


def shortest_step(tables: list[LoadTable], usual: np.timedelta64) -> np.timedelta64:
    """The shortest step that some series keeps for a while, if it divides the `usual` step; otherwise that step."""
    shortest = seconds = int(usual.astype(int))
    for table in tables:
        times, ids = table.reading_times()
        if (times.astype(np.int64) % seconds).any():
            gaps = np.diff(np.sort(times.astype(np.int64) + (ids.astype(np.int64) << 38)))
            steady = _steady(gaps, _SHORTEST_RUN)
            shortest = min([shortest, *(gap for gap in steady if gap >= _SHORTEST_STEP and not seconds % gap)])
    return np.timedelta64(shortest, "s")


def on_one_step(
    grid: Grid, data_step: np.timedelta64, measure: str | None, marks_ends: bool, may_spread: bool, findings: Findings
) -> Grid:
    """The grid with each reading at a longer step spread over its whole interval, where it would look like gaps.

    `data_step` is the shortest step in the data. It is longer than the grid's if a model was fitted on finer data.
    """
    # A reading that marks its interval's end lies in the last step of that interval, so time is reversed.
    direction = slice(None, None, -1 if marks_ends else 1)
    values, shortest = grid.values[:, direction], int(data_step // grid.step)
    rows = np.flatnonzero(np.isnan(values).sum(axis=1) >= (STEADY_RUN - 1 if shortest == 1 else 0))
    positions, columns = np.nonzero(~np.isnan(values[rows]))
    if not (longer := {gap for gap in _steady(np.diff(columns), STEADY_RUN - 1) if gap > 0} | {shortest}) - {1}:
        return grid
    fine, coarse = (describe(pd.Timedelta(grid.step * count)) for count in (1, max(longer)))
    is_over_an_hour = bool(grid.step * max(longer) > HOUR)
    if is_over_an_hour or not (may_spread or shortest > 1):
        _report_gaps(fine, coarse, is_over_an_hour, measure == ENERGY, findings)
        return grid
    seconds, known = int(grid.step.astype(int)), values[rows[positions], columns]
    readings = Readings(len(rows), positions, columns * seconds, known, positions, columns)
    lengths = spacing_of(readings, shortest * seconds).steps // seconds
    lengths = np.where(np.isin(lengths, list(longer)), lengths, 1)
    lengths = np.where(readings.continues, np.minimum(lengths, readings.gaps // seconds), lengths)
    _check_sizes(readings, lengths, measure, fine, coarse)
    spread = np.pad(values, ((0, 0), (0, max((columns + lengths).max() - values.shape[1], 0))), constant_values=np.nan)
    for later in range(lengths.max()):
        lasts = lengths > later
        spread[rows[positions[lasts]], columns[lasts] + later] = (known / lengths if measure == ENERGY else known)[
            lasts
        ]
    added = spread.shape[1] - values.shape[1]
    covariates = np.pad(grid.covariates[:, direction], ((0, 0), (0, added), (0, 0)), constant_values=np.nan)
    verb = "is shared among" if measure == ENERGY else "fills"
    findings.note_inference(f"Each reading of {coarse} {verb} its {fine} steps.")
    start = grid.start - added * marks_ends * grid.step
    return replace(grid, start=start, values=spread[:, direction].copy(), covariates=covariates[:, direction].copy())


def _steady(gaps: np.ndarray, least_run: int) -> list[int]:
    """The distinct gaps that come at least `least_run` times in a row."""
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    return np.unique(gaps[starts][np.diff(starts, append=len(gaps)) >= least_run]).tolist()


def _check_sizes(readings: Readings, lengths: np.ndarray, measure: str | None, fine: str, coarse: str) -> None:
    """A longer reading of energy is larger in proportion, and one of power is not. Refuses sizes that disagree."""
    sizes = np.abs(readings.values)
    with np.errstate(divide="ignore", invalid="ignore"):
        long, short = (readings.total(sizes * one) / readings.total(one) for one in (lengths > 1, lengths == 1))
        ratios = (long / short)[np.isfinite(np.log(long / short))]
    if not len(ratios):
        return
    grows = np.median(ratios) > np.sqrt(np.median(lengths[lengths > 1]))
    if grows and measure is None:
        raise KoopcastError(
            f"The steps are mixed, {fine} and {coarse}, and the longer readings are {np.median(ratios):.1f} times as "
            "large. If each is its interval's energy, set data.measure=energy. If not, set data.measure=power."
        )
    if not grows and measure == ENERGY:
        raise KoopcastError(
            f"The readings are of energy at mixed steps, {fine} and {coarse}, but the longer ones are no larger. If "
            f"they are power, set data.measure=power. If each is its whole step's energy, set data.resample={coarse}."
        )


def _report_gaps(fine: str, coarse: str, is_over_an_hour: bool, is_energy: bool, findings: Findings) -> None:
    """Readings that are not spread look like gaps. Energy is refused, since it would be taken for one short step's."""
    advice = (
        f"set data.resample={fine}, which leaves out the longer" if is_over_an_hour else f"set data.resample={coarse}"
    )
    if is_energy:
        raise KoopcastError(f"The readings are of energy at mixed steps, {fine} and {coarse}. To have one, {advice}.")
    findings.note(f"The steps are mixed: {fine} and {coarse}. To have one, {advice}.")
