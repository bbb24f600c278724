"""Readings as amounts over spans of time, and those amounts shared out among a grid's intervals."""

from typing import NamedTuple, Self

import numpy as np

from koopcast.reading.quantities.readings import Readings
from koopcast.reading.quantities.spacing import Spacing


class Spans(NamedTuple):
    owner: np.ndarray
    starts: np.ndarray  # seconds since 1970
    stops: np.ndarray
    amounts: np.ndarray  # energy; for power, times seconds

    @classmethod
    def joined(cls, each: list[Self]) -> Self:
        each = [one for one in each if len(one.owner)] or each
        return each[0] if len(each) == 1 else cls(*map(np.concatenate, zip(*each, strict=True)))

    def chosen(self, mask: np.ndarray) -> Self:
        return self if mask.all() else type(self)(*(field[mask] for field in self))

    def shared_out(self, shape: tuple[int, ...], first: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        """[series, interval]: the amounts, and the seconds that they cover. Each span is even within itself."""
        columns = (self.starts - first) // step
        owner, starts, stops, amounts = self
        if ((counts := (stops - 1 - first) // step - columns + 1) > 1).any():
            own = np.repeat(np.arange(len(counts)), counts)
            columns = columns[own] + np.arange(len(own)) - (counts.cumsum() - counts)[own]
            starts, stops = (
                np.maximum(starts[own], first + columns * step),
                np.minimum(stops[own], first + (columns + 1) * step),
            )
            owner, amounts = owner[own], amounts[own] * ((stops - starts) / (self.stops - self.starts)[own])
        cells = owner.astype(np.int64) * shape[1] + columns
        totals, covered = (
            np.bincount(cells, one, shape[0] * shape[1]).reshape(shape) for one in (amounts, stops - starts)
        )
        return totals, covered


def lasting(readings: Readings, spacing: Spacing, ends: np.ndarray, is_energy: np.ndarray) -> Spans:
    """Each lasts until the next, or if its stamp `ends` it, since the one before. Beside a gap, it lasts a step."""
    gaps, steps, longest = readings.gaps, spacing.steps, spacing.longest
    lengths = np.where((gaps > 0) & (gaps <= longest), gaps, steps)
    if ends.any():
        is_later = np.roll(readings.continues, 1)
        lengths = np.where(ends & is_later, np.roll(lengths, 1), np.where(ends, steps, lengths))
    starts = readings.seconds - lengths * ends
    amounts = readings.values * np.where(is_energy[readings.owner], 1, lengths)
    return Spans(readings.owner, starts, starts + lengths, amounts).chosen(~np.isnan(amounts))
