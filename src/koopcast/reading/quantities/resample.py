"""Brings readings onto a grid of another step. Energy is summed, and power is averaged over time."""

from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config import durations
from koopcast.data.places import Place
from koopcast.data.units import ENERGY, REGISTER
from koopcast.errors import KoopcastError
from koopcast.reading.quantities import registers
from koopcast.reading.quantities.grid import Grid, TimedReadings, empty_grid, with_covariates
from koopcast.reading.quantities.readings import Readings
from koopcast.reading.quantities.spacing import spacing_of
from koopcast.reading.quantities.spans import Spans, lasting
from koopcast.reading.table import Findings

_LEAST_COVER = 0.9  # of an interval of energy; the rest is taken to be like it
_BRIEF_BLANK = 120  # seconds, as while a logger restarts; the reading before holds through it
_MOST_BLANKS = 0.4  # with more, a column's blanks are the rows that other sensors logged


class Intervals(NamedTuple):
    step: np.timedelta64
    phase: np.timedelta64  # they start where the time plus this is a multiple of the step

    def start_of(self, instants: np.ndarray) -> np.ndarray:
        return instants - (instants.astype("timedelta64[s]") + self.phase) % self.step


def wanted_intervals(portions: list[TimedReadings], step: np.timedelta64, wanted: str, place: Place) -> Intervals:
    """They start on the hours of the place's clock."""
    parsed = durations.parse(wanted, "data.resample")
    longer = step * parsed if isinstance(parsed, int) else np.timedelta64(int(parsed.total_seconds()), "s")
    first = pd.DatetimeIndex(next(portion.instants[:1] for portion in portions if len(portion.instants)), tz="UTC")
    return Intervals(longer, np.timedelta64(place.local(first)[0].utcoffset() or timedelta(0), "s"))


def too_short(wanted: np.timedelta64, step: np.timedelta64) -> KoopcastError:
    shorter, own = (durations.describe(pd.Timedelta(one)) for one in (wanted, step))
    advice = "Forecasts need a reading at least every hour, so get finer data."
    if step <= np.timedelta64(1, "h"):
        advice = f"Set data.resample={'1h' if np.timedelta64(1, 'h') % step else own}."
    return KoopcastError(f"data.resample={shorter} is shorter than the data's step, {own}. {advice}")


def resampled(
    portions: list[TimedReadings],
    measures: list[str | None],
    step: np.timedelta64,
    intervals: Intervals,
    is_later: bool,
    findings: Findings,
) -> tuple[Grid, np.ndarray]:
    """The grid, and its registers' ends as [series, time or reading, 4]. `step` is the data's own.

    Data that `is_later` than a model's loses a partial first interval too, which must not replace a whole one.
    """
    is_register, is_energy = np.array([[one == REGISTER, one in (ENERGY, REGISTER)] for one in measures]).T
    usual, length, phase = (int(one.astype(int)) for one in (step, *intervals))
    readings = _readings(portions, usual, is_register, is_energy, findings)
    spacing = spacing_of(readings, usual)
    is_regular = ~spacing.is_irregular[readings.owner] & (readings.gaps > 0)
    if is_regular.any() and (finest := spacing.steps[is_regular].min()) > length:
        raise too_short(intervals.step, np.timedelta64(finest, "s"))
    if (spacing.is_irregular & ~is_energy).any():
        findings.note("The stamps are uneven, so each reading is taken to hold until the next.")
    each = []
    if not is_register.all():
        ends = np.array([bool(portion.ending) for portion in portions])[readings.source]
        spans = lasting(readings, spacing, ends, is_energy)
        # A stretch at a longer step has no shape to give.
        has_shape = (spans.stops - spans.starts <= length) | spacing.is_irregular[spans.owner]
        each.append(spans.chosen(has_shape & ~is_register[spans.owner]))
    register_ends = np.full((len(measures), 2, 4), np.nan)
    if is_register.any():
        own = readings[is_register[readings.owner]]
        # A row that names its interval holds the reading at its end.
        delays = np.array([usual * (portion.names_intervals and not portion.ending) for portion in portions])
        own = replace(own, seconds=own.seconds + delays[own.source]) if delays.any() else own
        gains, register_ends = _gains(own, usual, length, phase, findings)
        each.append(gains)
    spans = Spans.joined(each)
    if not len(spans.owner):
        raise KoopcastError("The load column holds no readings. A register needs two in a row. Check data.target.")

    start, last = intervals.start_of(np.array([spans.starts.min(), spans.stops.max() - 1], dtype="datetime64[s]"))
    means = [row_means(portion, intervals) for portion in portions] if portions[0].covariates.shape[1] else portions
    grid = empty_grid(means, start, last, intervals.step)
    first = int(start.astype(np.int64))
    amounts, covered = spans.shared_out(grid.values.shape, first, length)
    is_known = covered >= np.where(is_energy, _LEAST_COVER * length, 1)[:, None]
    np.divide(amounts, np.where(is_energy[:, None], covered / length, covered), out=grid.values, where=is_known)
    if (spans.stops.max() - first) % length:  # the last interval is not known until its last reading is
        grid.values[:, (spans.stops.max() - first) // length] = np.nan
    if is_later and spans.starts.min() - first >= usual:
        grid.values[:, 0] = np.nan
    if partial := np.count_nonzero((~is_known & (covered > 0))[:, 1:-1]):
        findings.note(f"{partial:,} interval(s) lack some of their readings of energy, and count as gaps.")
    return _from_first_reading(with_covariates(grid, means)), register_ends


def row_means(portion: TimedReadings, intervals: Intervals) -> TimedReadings:
    """The plain mean of each interval's rows."""
    starts = intervals.start_of(portion.instants)
    table = pd.DataFrame(np.column_stack([portion.load, portion.covariates]))
    # A reading that appears twice counts once.
    single = ~table.assign(id=portion.ids, instant=portion.instants).duplicated().to_numpy()
    groups = table[single].assign(line=portion.lines[single]).groupby([portion.ids[single], starts[single]])
    means, width = groups.mean(), portion.load.shape[1]
    return replace(
        portion,
        lines=groups["line"].first().to_numpy(),
        ids=means.index.get_level_values(0).to_numpy(),
        instants=means.index.get_level_values(1).to_numpy().astype("datetime64[s]"),
        load=means.to_numpy()[:, :width],
        covariates=means.to_numpy()[:, width:-1],
    )


def _readings(
    portions: list[TimedReadings], usual: int, is_register: np.ndarray, is_energy: np.ndarray, findings: Findings
) -> Readings:
    """Each once. A blank stays only where it ends the reading before, as "unavailable" does in a log."""
    readings = Readings.of(portions, blanks=True)
    is_blank = np.isnan(readings.values)
    if not is_blank.any() and readings.gaps[readings.continues].all():
        return readings
    is_irregular = spacing_of(readings[~is_blank], usual).is_irregular
    ends_one = (
        is_irregular & ~is_register & (readings.total(is_blank) < _MOST_BLANKS * readings.total(np.ones(len(readings))))
    )
    is_lasting = (readings.gaps > _BRIEF_BLANK) | ~readings.continues | np.roll(is_blank, -1)
    readings = readings[~is_blank | (ends_one[readings.owner] & is_lasting)]
    return readings.each_once(portions, is_irregular | ~is_energy, findings)


def _gains(readings: Readings, usual: int, length: int, phase: int, findings: Findings) -> tuple[Spans, np.ndarray]:
    readings, energy, mended = registers.gains_of(readings, spacing_of(readings, usual).is_irregular)
    spacing, stops = spacing_of(readings, usual), readings.seconds + readings.gaps
    is_within_one = (readings.seconds + phase) // length == (stops - 1 + phase) // length
    is_short = readings.gaps <= np.where(
        spacing.is_irregular[readings.owner], spacing.longest, np.minimum(spacing.steps, length)
    )
    has_no_shape = ~(is_within_one | is_short | (energy == 0)) & ~np.isnan(energy)
    if mended:
        breaks = ", ".join(f"{count:,} {kind}(s)" for kind, count in mended.items())
        findings.note(f"The register has {breaks}, which are allowed for.")
    if has_no_shape.any():
        findings.note(
            f"The register gains {energy[has_no_shape].sum():,.6g} across {has_no_shape.sum():,} gap(s). It is not "
            "known when, so they stay gaps."
        )
    spans = Spans(readings.owner, readings.seconds, stops, energy).chosen(~has_no_shape & ~np.isnan(energy))
    firsts = readings[registers.first_gains(readings)]
    return Spans.joined([spans, Spans(firsts.owner, firsts.seconds - usual, firsts.seconds, firsts.values)]), _ends(
        readings, length, phase
    )


def _ends(readings: Readings, length: int, phase: int) -> np.ndarray:
    lasts = np.flatnonzero(~readings.continues)
    first, last = readings.seconds[readings.firsts], readings.seconds[lasts]
    times = np.column_stack([first, first + (-first - phase) % length, last - (last + phase) % length, last])
    owners, ends = readings.owner[lasts], np.full((readings.count, 2, 4), np.nan)
    keys = (owners.astype(np.int64)[:, None] << 38) + times.clip(first[:, None], last[:, None])
    near = np.unique((np.searchsorted(readings.keys, keys)[..., None] - (0, 1)).clip(0, len(readings) - 1))
    ends[owners] = np.stack([times, np.interp(keys, readings.keys[near], readings.values[near])], axis=1)
    ends[owners[times[:, 1] > last]] = np.nan  # it has no edge of an interval
    return ends


def _from_first_reading(grid: Grid) -> Grid:
    is_known = ~np.isnan(grid.values).all(axis=0)
    if not is_known.any():
        raise KoopcastError(
            f"The readings do not cover any whole interval of {durations.describe(pd.Timedelta(grid.step))}. Give more."
        )
    first = int(is_known.argmax())
    stop = int(np.flatnonzero(is_known | ~np.isnan(grid.covariates).all(axis=(0, 2)))[-1]) + 1
    return Grid(
        grid.series,
        grid.start + first * grid.step,
        grid.step,
        grid.values[:, first:stop],
        grid.covariates[:, first:stop],
    )
