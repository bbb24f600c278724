"""Builds a saved model's predictors, whose settings may not fit their tensors."""

import hashlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, get_type_hints

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from koopcast.config import limits
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError
from koopcast.models.catalog import PREDICTORS, predictor_class
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.runtime.workspace import Serialised
from koopcast.saving.schema import parse_table

_ALLOCATORS = (torch.empty, torch.zeros, torch.ones, torch.full)  # layers and buffers are made by these
_VALUES_PER_SAVED_VALUE = 4  # a constructor also makes working copies
_SPARE_VALUES = 10_000_000  # for tensors that are not saved: tens of megabytes, and far more than any needs

# The settings and sizes that this process has tried. A fleet's chunks are alike, and each trial costs a forecast.
_tried_designs: set[bytes] = set()


def check_settings(kind: str, settings: dict[str, Any], where: str) -> None:
    """Checks them against the constructor's annotations, and the limits on sizes.

    The settings of a user's own class may mean anything, so that class is left to judge them.
    """
    constructor = predictor_class(kind).__init__
    if kind not in PREDICTORS:
        return
    hints = get_type_hints(constructor)
    _self, _shape, *parameters = inspect.signature(constructor).parameters.values()
    named = [parameter for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
    types = {parameter.name: hints[parameter.name] for parameter in named}
    if len(named) < len(parameters):  # it hands any other keywords on
        types = dict.fromkeys(settings, Any) | types
    parse_table(settings, types, [one.name for one in named if one.default is one.empty], where)
    limits.check_predictor_sizes(settings, where)


def built_chunk(serialised: Serialised, at: int, recent: LoadData) -> FittedChunk:
    """The chunk at this position in the manifest, once it has shown that it can forecast."""
    saved_values = sum(one.numel() for name, one in serialised.tensors.items() if name.startswith(f"{at}.predictor."))
    budget = _AllocationBudget(_VALUES_PER_SAVED_VALUE * saved_values + _SPARE_VALUES)
    with budget if serialised.facts["kind"] in PREDICTORS else nullcontext():
        predictor = FittedChunk.empty_predictor(serialised.facts)
    chunk = FittedChunk.deserialised(serialised, f"{at}.", predictor)
    if not 0 <= predictor.context <= limits.MOST_CONTEXT_STEPS:
        raise KoopcastError(f"chunks.{at}.settings ask for {predictor.context:,} steps of context")
    sizes = [(name, one.shape, one.dtype) for name, one in predictor.state_dict().items()]
    design = hashlib.sha256(repr([serialised.facts | {"series": None}, sizes]).encode()).digest()
    if not (predictor.shape.is_large and design in _tried_designs):
        _try_a_forecast(chunk, recent)
        _tried_designs.add(design)
    return chunk


def _try_a_forecast(chunk: FittedChunk, recent: LoadData) -> None:
    """A fit sets the sizes of many tensors, so only running the predictor shows whether its settings match them.

    The load is made up, so that a gap in the real readings cannot stop a sound model from opening.
    """
    shape, past = chunk.predictor.shape, recent.take(recent.positions(chunk.series)).rows(0, chunk.context)
    noise = np.random.default_rng(0).normal(size=past.values.shape)
    past = replace(past, values=chunk.scaler.unscale(noise))
    ahead = np.broadcast_to(chunk.scaler.covariate_mean, (1, shape.horizon, len(past.covariate_names)))
    with torch.random.fork_rng(devices=[]):
        chunk.quantiles([(chunk, chunk.windows(past, ahead, min(shape.horizon, shape.day)))])


class _AllocationBudget(TorchFunctionMode):
    """Within this context, and in this thread only, new tensors may hold at most `values` values in all."""

    def __init__(self, values: int) -> None:
        super().__init__()
        self.values_left = values

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        if func in _ALLOCATORS and args:
            self.values_left -= math.prod(args[0] if isinstance(args[0], Sequence) else args)
            if self.values_left < 0:
                raise KoopcastError("a predictor's settings describe far larger tensors than those that were saved")
        return func(*args, **(kwargs or {}))
