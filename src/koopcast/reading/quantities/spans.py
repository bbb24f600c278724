"""Readings as amounts over spans of time, and those amounts shared out among a grid's intervals."""

from typing import NamedTuple, Self

import numpy as np

from koopcast.reading.quantities.readings import Readings
from koopcast.reading.quantities.spacing import Spacing


class Spans(NamedTuple):
    """Each array is [span]."""

    series: np.ndarray  # the position of the span's series
    starts: np.ndarray  # seconds since 1970
    stops: np.ndarray
    amounts: np.ndarray  # the energy, or the power times the span's seconds

    @classmethod
    def joined(cls, groups: list[Self]) -> Self:
        groups = [group for group in groups if len(group.series)] or groups
        return groups[0] if len(groups) == 1 else cls(*map(np.concatenate, zip(*groups, strict=True)))

    def chosen(self, mask: np.ndarray) -> Self:
        return self if mask.all() else type(self)(*(field[mask] for field in self))

    def shared_out(self, shape: tuple[int, ...], first: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The amount in each interval, and the seconds of the interval that spans cover, both as [series, interval].

        A span's amount is spread evenly over its time. The grid starts at `first`, in seconds since 1970.
        """
        columns = (self.starts - first) // step
        series, starts, stops, amounts = self
        counts = (stops - 1 - first) // step - columns + 1  # how many intervals each span touches
        if (counts > 1).any():
            # Cut the spans into pieces, one for each interval.
            span_of_piece = np.repeat(np.arange(len(counts)), counts)
            columns = columns[span_of_piece] + np.arange(len(span_of_piece)) - (counts.cumsum() - counts)[span_of_piece]
            starts = np.maximum(starts[span_of_piece], first + columns * step)
            stops = np.minimum(stops[span_of_piece], first + (columns + 1) * step)
            shares = (stops - starts) / (self.stops - self.starts)[span_of_piece]
            series, amounts = series[span_of_piece], amounts[span_of_piece] * shares
        cells = series.astype(np.int64) * shape[1] + columns
        totals, covered = (
            np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape) for weights in (amounts, stops - starts)
        )
        return totals, covered


def lasting(readings: Readings, spacing: Spacing, marks_end: np.ndarray, is_energy: np.ndarray) -> Spans:
    """The span of time that each reading stands for.

    A reading lasts until the next reading. Where `marks_end` is true, it has lasted since the previous reading instead.
    Next to missing data, a reading lasts for one step. `marks_end` is [reading], and `is_energy` is [series].
    """
    gaps, steps, longest = readings.gaps, spacing.steps, spacing.longest
    lengths = np.where((gaps > 0) & (gaps <= longest), gaps, steps)
    if marks_end.any():
        has_previous = np.roll(readings.continues, 1)
        lengths = np.where(marks_end & has_previous, np.roll(lengths, 1), np.where(marks_end, steps, lengths))
    starts = readings.seconds - lengths * marks_end
    amounts = readings.values * np.where(is_energy[readings.series], 1, lengths)
    return Spans(readings.series, starts, starts + lengths, amounts).chosen(~np.isnan(amounts))
