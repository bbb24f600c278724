"""Chooses the reader for a model's later data, so that the data is read as in the release that fitted the model."""

from collections.abc import Callable, Sequence
from typing import Any

from koopcast.compat.format1.reading import read_for_format_1
from koopcast.data.load_data import LoadData
from koopcast.reading.for_model import Read, read_for_model


def reader_for(version: int) -> Callable[[Read, dict[str, Any], Sequence[str]], LoadData]:
    """`version` is the format that was current when the model was fitted."""
    return read_for_format_1 if version == 1 else read_for_model
