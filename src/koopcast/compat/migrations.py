"""Brings a saved model of any older format up to the present one, a format at a time."""

from typing import Any

from torch import Tensor

from koopcast.compat.format1 import migration as format1
from koopcast.compat.format2 import migration as format2
from koopcast.models.catalog import PREDICTORS

_FROM_FORMAT = {1: format1.migrate, 2: format2.migrate}

# An old model that is saved again is in the present format, and still has its own kind of predictor.
PREDICTORS.update(format1.PREDICTOR_KINDS | format2.PREDICTOR_KINDS)


def migrate(manifest: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Changes both in place."""
    for version, step in _FROM_FORMAT.items():
        if manifest["format"] <= version:
            step(manifest, tensors)
