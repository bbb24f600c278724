"""Brings a model saved in format 2 up to format 3, with the options that keep its forecasts as they were."""

from typing import Any

import torch
from torch import Tensor


def migrate(manifest: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Changes both in place."""
    manifest["task"] |= {"keeps_on_off_runs": False, "resamples_on_off_loads": False}
    for name in [name for name in tensors if name.endswith("error_quantiles.power")]:
        tensors[name.removesuffix("power") + "volatility_fades"] = torch.tensor(False)
