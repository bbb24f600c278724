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
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.quantities import registers
from koopcast.reading.quantities.grid import Grid, empty_grid, with_covariates
from koopcast.reading.quantities.readings import Readings
from koopcast.reading.quantities.spacing import spacing_of
from koopcast.reading.quantities.spans import Spans, lasting
from koopcast.reading.table import Findings, ReadSettings

_LEAST_COVER = 0.9  # if readings of energy cover this share of an interval, they are scaled up to the whole interval
_BRIEF_BLANK = 120  # seconds; the previous reading holds through a blank this short, as when a logger restarts
_MOST_BLANKS = 0.4  # if a larger share of a column is blank, the blanks are only rows that other sensors logged


class Intervals(NamedTuple):
    """The intervals of the new grid."""

    step: np.timedelta64
    phase: np.timedelta64  # an interval starts where the time in UTC plus this is a multiple of the step

    def start_of(self, instants: np.ndarray) -> np.ndarray:
        return instants - (instants.astype("timedelta64[s]") + self.phase) % self.step


def resample_intervals(portions: list[TimedReadings], step: np.timedelta64, resample: str, place: Place) -> Intervals:
    """The intervals that `data.resample` asks for, aligned with the hours of the place's clock."""
    parsed = durations.parse(resample, "data.resample")
    new_step = step * parsed if isinstance(parsed, int) else np.timedelta64(int(parsed.total_seconds()), "s")
    first = pd.DatetimeIndex(next(portion.instants[:1] for portion in portions if len(portion.instants)), tz="UTC")
    return Intervals(new_step, np.timedelta64(place.local(first)[0].utcoffset() or timedelta(0), "s"))


def too_short_error(new_step: np.timedelta64, step: np.timedelta64) -> KoopcastError:
    """The error for a `data.resample` that is shorter than the data's step."""
    shorter, data_step = (durations.describe(pd.Timedelta(duration)) for duration in (new_step, step))
    advice = "Forecasts need a reading at least every hour, so get finer data."
    if step <= np.timedelta64(1, "h"):
        advice = f"Set data.resample={'1h' if np.timedelta64(1, 'h') % step else data_step}."
    return KoopcastError(f"data.resample={shorter} is shorter than the data's step, {data_step}. {advice}")


def resampled(
    portions: list[TimedReadings],
    measures: list[str | None],
    step: np.timedelta64,
    intervals: Intervals,
    settings: ReadSettings,
    findings: Findings,
) -> tuple[Grid, np.ndarray]:
    """The readings on the new grid, and the registers' ends as [series, 2, 4], laid out as in `RegisterEnds`.

    `step` is the data's step before resampling. If the data updates a fitted model, a partial first
    interval becomes a gap, like a partial last one, so that it cannot replace a whole interval in the model.
    """
    is_register = np.array([measure == REGISTER for measure in measures])
    is_energy = np.array([measure in (ENERGY, REGISTER) for measure in measures])
    # In seconds: the data's step, the new step, and the new grid's phase.
    usual_step, length, phase = (int(duration.astype(int)) for duration in (step, *intervals))
    readings = _distinct_readings(portions, usual_step, is_register, is_energy, findings)
    spacing = spacing_of(readings, usual_step)
    is_regular = ~spacing.is_irregular[readings.series] & (readings.gaps > 0)
    if is_regular.any() and (finest := spacing.steps[is_regular].min()) > length:
        raise too_short_error(intervals.step, np.timedelta64(finest, "s"))
    if (spacing.is_irregular & ~is_energy).any():
        findings.note("The stamps are uneven, so each reading is taken to hold until the next.")
    span_groups = []
    if not is_register.all():
        marks_end = np.array([bool(portion.ending) for portion in portions])[readings.source]
        spans = lasting(readings, spacing, marks_end, is_energy)
        # A regular reading that is longer than the new step cannot be split, so it becomes a gap.
        fits_grid = (spans.stops - spans.starts <= length) | spacing.is_irregular[spans.series]
        span_groups.append(spans.chosen(fits_grid & ~is_register[spans.series]))
    register_ends = np.full((len(measures), 2, 4), np.nan)
    if is_register.any():
        register_readings = readings[is_register[readings.series]]
        # A row that names its interval holds the reading at its end.
        delays = np.array([usual_step * (portion.names_intervals and not portion.ending) for portion in portions])
        if delays.any():
            read_at = register_readings.seconds + delays[register_readings.source]
            register_readings = replace(register_readings, seconds=read_at)
        gains, register_ends = _register_spans(register_readings, usual_step, length, phase, settings, findings)
        span_groups.append(gains)
    spans = Spans.joined(span_groups)
    if not len(spans.series):
        raise KoopcastError("The load column holds no readings. A register needs two in a row. Check data.target.")

    start, last = intervals.start_of(np.array([spans.starts.min(), spans.stops.max() - 1], dtype="datetime64[s]"))
    means = [row_means(portion, intervals) for portion in portions] if portions[0].covariates.shape[1] else portions
    grid = empty_grid(means, start, last, intervals.step)
    first = int(start.astype(np.int64))
    amounts, covered = spans.shared_out(grid.values.shape, first, length)
    is_known = covered >= np.where(is_energy, _LEAST_COVER * length, 1)[:, None]
    np.divide(amounts, np.where(is_energy[:, None], covered / length, covered), out=grid.values, where=is_known)
    if (spans.stops.max() - first) % length:  # the readings stop part of the way through the last interval
        grid.values[:, (spans.stops.max() - first) // length] = np.nan
    if settings.usual_step and spans.starts.min() - first >= usual_step:
        grid.values[:, 0] = np.nan
    if partial := np.count_nonzero((~is_known & (covered > 0))[:, 1:-1]):
        findings.note(f"{partial:,} interval(s) lack some of their readings of energy, and count as gaps.")
    return _trimmed(with_covariates(grid, means)), register_ends


def row_means(portion: TimedReadings, intervals: Intervals) -> TimedReadings:
    """The portion with one row for each interval: the unweighted mean of the interval's rows."""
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


def _distinct_readings(
    portions: list[TimedReadings], usual_step: int, is_register: np.ndarray, is_energy: np.ndarray, findings: Findings
) -> Readings:
    """The readings without duplicates. A blank is kept only if it ends the previous reading, as "unavailable" does."""
    readings = Readings.of(portions, blanks=True)
    is_blank = np.isnan(readings.values)
    if not is_blank.any() and readings.gaps[readings.continues].all():
        return readings
    is_irregular = spacing_of(readings[~is_blank], usual_step).is_irregular
    has_few_blanks = readings.total(is_blank) < _MOST_BLANKS * readings.total(np.ones(len(readings)))
    keeps_blanks = is_irregular & ~is_register & has_few_blanks
    is_lasting = (readings.gaps > _BRIEF_BLANK) | ~readings.continues | np.roll(is_blank, -1)
    readings = readings[~is_blank | (keeps_blanks[readings.series] & is_lasting)]
    return readings.without_duplicates(portions, is_irregular | ~is_energy, findings)


def _register_spans(
    readings: Readings, usual_step: int, length: int, phase: int, settings: ReadSettings, findings: Findings
) -> tuple[Spans, np.ndarray]:
    """The registers' gains as spans, and the registers' ends. `usual_step`, `length` and `phase` are in seconds."""
    is_irregular = spacing_of(readings, usual_step).is_irregular
    readings, energy, mended = registers.gains_of(readings, is_irregular, settings.inferences.mend_registers)
    spacing, stops = spacing_of(readings, usual_step), readings.seconds + readings.gaps
    is_in_one_interval = (readings.seconds + phase) // length == (stops - 1 + phase) // length
    is_short = readings.gaps <= np.where(
        spacing.is_irregular[readings.series], spacing.longest, np.minimum(spacing.steps, length)
    )
    cannot_be_placed = ~(is_in_one_interval | is_short | (energy == 0)) & ~np.isnan(energy)
    if mended:
        breaks = ", ".join(f"{count:,} {kind}(s)" for kind, count in mended.items())
        findings.note(f"The register has {breaks}, which are allowed for.")
    if cannot_be_placed.any():
        findings.note(
            f"The register gains {energy[cannot_be_placed].sum():,.6g} across {cannot_be_placed.sum():,} gap(s). "
            "It is not known when, so they stay gaps."
        )
    spans = Spans(readings.series, readings.seconds, stops, energy).chosen(~cannot_be_placed & ~np.isnan(energy))
    firsts = readings[registers.first_gains(readings)]
    first_spans = Spans(firsts.series, firsts.seconds - usual_step, firsts.seconds, firsts.values)
    return Spans.joined([spans, first_spans]), _register_ends(readings, length, phase)


def _register_ends(readings: Readings, length: int, phase: int) -> np.ndarray:
    """[series, 2, 4]: where each register stood at the ends of its readings, laid out as in `RegisterEnds`."""
    lasts = np.flatnonzero(~readings.continues)
    first, last = readings.seconds[readings.firsts], readings.seconds[lasts]
    times = np.column_stack([first, first + (-first - phase) % length, last - (last + phase) % length, last])
    series, ends = readings.series[lasts], np.full((readings.series_count, 2, 4), np.nan)
    # Interpolate the register at those times, from the readings on either side. The keys are as in `Readings.keys`.
    keys = (series.astype(np.int64)[:, None] << 38) + times.clip(first[:, None], last[:, None])
    near = np.unique((np.searchsorted(readings.keys, keys)[..., None] - (0, 1)).clip(0, len(readings) - 1))
    ends[series] = np.stack([times, np.interp(keys, readings.keys[near], readings.values[near])], axis=1)
    ends[series[times[:, 1] > last]] = np.nan  # these series' readings span no edge of an interval
    return ends


def _trimmed(grid: Grid) -> Grid:
    """The grid from its first reading to its last reading or covariate."""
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
