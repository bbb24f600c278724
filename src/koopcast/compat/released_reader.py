"""Reads a model's later data as the release that fitted the model did, since that is what the model learned from.

Data is first read in the current way, and is read again in the old way only where the result may differ. The user is
warned if it does.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.reading import lone_series, read
from koopcast.reading.for_model import Read, with_model_spelling
from koopcast.reading.formats.sources import Source
from koopcast.reading.provenance import OpenedSource, provenance_of
from koopcast.reading.remembered import CUSTOM_READER, INFERENCES, USUAL_SERIES
from koopcast.reading.stages import ReaderOptions, open_source, read_opened, with_source_if_needed


class ReleasedReader(NamedTuple):
    options: ReaderOptions
    difference: str  # completes "an earlier koopcast's reading of such data, ..."
    check_source: Callable[[Source], None] = lambda _: None

    def read_for_model(self, read: Read, remembered: dict[str, Any], series: Sequence[str]) -> LoadData:
        """`read` calls `_read_source`, unless the user gave load that was already read."""
        load = lone_series.named_for_model(read(remembered | {CUSTOM_READER: self._read_source}), series)
        if (source := provenance_of(load).source) and load.provenance.has_inferences:
            load = self._preferred_to(load, lambda: self._read_as_released(source))
        if self.options.inferences.join_id_spellings:
            load = with_model_spelling(load, series)
        lone_series.check_belongs_to_model(load, series)
        return load

    def with_covariates(self, load: LoadData, arguments: dict[str, Any]) -> LoadData:
        def as_released() -> LoadData:
            return read.with_covariates(load, arguments | {INFERENCES: self.options.inferences})

        try:
            with _quietly():
                current = read.with_covariates(load, arguments)
        except KoopcastError:
            return as_released()
        return self._preferred_to(current, as_released)

    def _read_source(self, source: Source, given: dict[str, Any], remembered: dict[str, Any]) -> LoadData:
        """The current reading, to compare the old one with; or the old reading, if the current one is of no use."""
        self.check_source(source)
        opened, series = open_source(source, given, remembered), remembered[USUAL_SERIES]
        # A release that did not tell channels apart kept them all as series. Today's reader is not given those
        # series' names, so that it can report the channels that it would leave out.
        names = series if self.options.inferences.tell_channels_apart else None
        try:
            with _quietly() as caught:
                load = read_opened(opened.with_argument(USUAL_SERIES, names))
        except KoopcastError:
            return self._read_as_released(opened)
        if not provenance_of(load).findings.has_inferences and (caught or series.isdisjoint(load.series)):
            return self._read_as_released(opened)  # with the model's names, which find a lone series' id
        return with_source_if_needed(load, opened)

    def _read_as_released(self, source: OpenedSource) -> LoadData:
        if source.findings.guessed_encoding:
            source = open_source(source.origin, source.given, source.remembered | {INFERENCES: self.options.inferences})
        return read_opened(source, self.options)

    def _preferred_to(self, current: LoadData, as_released: Callable[[], LoadData]) -> LoadData:
        try:
            released = as_released()
        except KoopcastError as error:
            warn(f"The koopcast that fitted this model would refuse this data, so it gets today's reading. {error}")
            return current
        if not _are_alike(current, released):
            reason = next((note for note in current.notes if note not in released.notes), current.notes[0])
            warn(
                f"This model learned from an earlier koopcast's reading of such data, {self.difference}. It gets that "
                f"reading again, though it may be wrong. Refit it to get today's: {reason}"
            )
        return released


@contextmanager
def _quietly() -> Iterator[list[warnings.WarningMessage]]:
    """Holds back the warnings of a reading that may be thrown away."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _are_alike(one: LoadData, other: LoadData) -> bool:
    if (one.series, one.start, one.step, one.is_energy) != (other.series, other.start, other.step, other.is_energy):
        return False
    pairs = [(one.values, other.laid_on(one)), (other.values, one.laid_on(other))]
    if one.weather and other.weather:
        pairs += zip(_weather_arrays(one), _weather_arrays(other), strict=False)
    return all(
        np.shape(own) == np.shape(others) and np.allclose(own, others, 1e-12, equal_nan=True) for own, others in pairs
    )


def _weather_arrays(load: LoadData) -> Iterator[Any]:
    for observed, issues in load.weather.records.values() if load.weather else ():
        yield from observed
        for issue in issues:
            yield from (issue.first, issue.members)
