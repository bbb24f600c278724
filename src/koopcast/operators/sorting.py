"""Sorting many short rows."""

import numpy as np
import torch
from torch import Tensor


def sorted_rows(values: Tensor) -> Tensor:
    """The values in order along the last axis, with NaN last. numpy is several times as fast as torch at this."""
    if values.requires_grad or values.device.type != "cpu" or values.dtype not in (torch.float32, torch.float64):
        return values.sort(-1).values
    return torch.from_numpy(np.sort(values.contiguous().numpy()))
