"""Chooses the reader for a model's later data, so that the data is read as in the release that fitted the model."""

from collections.abc import Callable, Sequence
from typing import Any

from koopcast.compat.format1 import reading as format1
from koopcast.compat.format2 import reading as format2
from koopcast.data.load_data import LoadData
from koopcast.reading.for_model import Read, read_for_model
from koopcast.reading.read import with_covariates

_RELEASED = {1: format1.READER, 2: format2.READER}  # by the format that was current when the model was fitted


def reader_for(version: int) -> Callable[[Read, dict[str, Any], Sequence[str]], LoadData]:
    return _RELEASED[version].read_for_model if version in _RELEASED else read_for_model


def covariate_reader_for(version: int) -> Callable[[LoadData, dict[str, Any]], LoadData]:
    return _RELEASED[version].with_covariates if version in _RELEASED else with_covariates
