"""Brings a model saved in format 2 up to format 3, with the options that keep its forecasts as they were."""

import re
from typing import Any

import torch
from torch import Tensor

_LEARNING_KINDS = {"forced_koopman": "forced_koopman_format2", "pretrained": "pretrained_format2"}
PREDICTOR_KINDS = {
    "forced_koopman_format2": "koopcast.compat.format2.predictors.Format2Default",
    "pretrained_format2": "koopcast.compat.format2.predictors.Format2Pretrained",
}
_SCHEDULE = {"origins_between_steps": 2, "leads_per_origin": 24}
_RENAMED_IN_LEARNING_KINDS = {
    r"^predictor\.memory\.": "predictor.online_state.",
    r"^(predictor\.online_state|earlier\.\d+)\.practice\.": r"\1.hindcasts.",
}


def migrate(manifest: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Changes both in place."""
    task = manifest["task"]
    was_fitted_in_format_1 = task.pop("reads_literally")
    task |= {
        "reader_version": 1 if was_fitted_in_format_1 else 2,
        "refuses_other_scale": not was_fitted_in_format_1,
        "keeps_on_off_runs": False,
        "has_basic_weather": True,
        "resamples_on_off_loads": False,
        "forecasts_newcomers": False,
    }
    for former in list(tensors):
        chunk, _, name = former.partition(".")
        if chunk.isdecimal() and manifest["chunks"][int(chunk)]["kind"] in _LEARNING_KINDS:
            for pattern, present in _RENAMED_IN_LEARNING_KINDS.items():
                name = re.sub(pattern, present, name)
            tensors[f"{chunk}.{name}"] = tensors.pop(former)
            if name.endswith("hindcasts.period"):
                schedule = f"{chunk}.{name.removesuffix('period')}"
                tensors |= {schedule + key: torch.tensor(value) for key, value in _SCHEDULE.items()}
        if name.endswith("error_quantiles.power"):
            tensors[former.removesuffix("power") + "volatility_fades"] = torch.tensor(False)
    for described in manifest["chunks"]:
        described["kind"] = _LEARNING_KINDS.get(described["kind"], described["kind"])
