"""The network. It finds the past days that are like each day ahead, and weighs what those days suggest.

    median = level + unit (baseline + sum over i of gate_i term_i)

context.py gives the level and the unit. like_days.py gives the baseline and the terms, which are linear in the load.
An MLP sets the gates, and the quantiles' offsets from the median.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.models.pretrained import like_days, response_layer
from koopcast.models.pretrained.context import DAY_FEATURES, WINDOW_FEATURES, Context, squashed
from koopcast.models.pretrained.forcing import Forcing
from koopcast.models.pretrained.lifting import DESCRIPTORS
from koopcast.models.pretrained.like_days import LikeDays
from koopcast.models.pretrained.network_input import NetworkInput
from koopcast.models.pretrained.response_layer import ResponseLayer
from koopcast.uncertainty.levels import LEVELS, MEDIAN

_TOKEN_SIZE = 48  # a token is the network's description of one past day
_KEY_SIZE = 24  # of the attention's keys and queries
_HEADS_READ = 2  # this many learned heads also pass on the weighted mean of their days' tokens
_GATE_SCALE = 0.3  # many terms add up, so each gate should move slowly
# The log of the gap between neighbouring quantiles, in the context's unit.
_USUAL_LOG_GAP = -1.2
_LOG_GAP_RANGE = (-12, 6)


class NetworkOutput(NamedTuple):
    median: Tensor  # [window, target]
    offsets: Tensor  # [window, target, level]: of the quantiles from the median
    unit: Tensor  # [window, 1]: about the size of a naive forecast's error

    def loss(self, actual: Tensor, unit: Tensor) -> Tensor:
        """The median's absolute error plus the offsets' pinball loss, in `unit`s, averaged over the known actuals."""
        error, known = (actual.nan_to_num() - self.median) / unit, ~actual.isnan()
        misses, levels = error.detach()[..., None] - self.offsets / unit[..., None], LEVELS.to(error)
        losses = error.abs() + torch.maximum(levels * misses, (levels - 1) * misses).mean(-1)
        return (losses * known).sum() / known.sum().clamp(min=1)


class SideInput(NamedTuple):
    """What the network is told of each target, beyond the load and the calendar."""

    to_hidden: Callable[[Tensor], Tensor]  # from the unit [window, 1, 1], what to add to the hidden state
    gates: nn.Module  # from the hidden state to the gates of the terms
    terms: Tensor  # [window, target, term], in the load's scale


class Network(nn.Module):
    """The MLP's inputs are squashed, but the terms are not. So the forecast follows a change of level of any size."""

    def __init__(self, width: int, layers: int, heads: int, observables: int = 0) -> None:
        """With no `observables`, the network has no DMD layer, and ignores covariates."""
        super().__init__()
        self.sizes = {"width": width, "layers": layers, "heads": heads, "observables": observables}
        half, all_heads = width // 2, like_days.FIXED_HEADS + heads
        terms = like_days.step_terms(all_heads), like_days.day_terms(all_heads)
        self.token = _layers(DAY_FEATURES, _TOKEN_SIZE)
        self.keys = nn.Linear(_TOKEN_SIZE, _KEY_SIZE)
        self.window = _layers(WINDOW_FEATURES + _TOKEN_SIZE, width, half)
        self.query = _layers(like_days.TARGET_DAY_FEATURES + half, half)
        self.sought = nn.Linear(half, heads * (_KEY_SIZE + like_days.PAIR_FEATURES))
        self.day = _layers(half + _HEADS_READ * _TOKEN_SIZE + all_heads * like_days.GAP_SPANS, width)
        self.from_day = nn.Linear(width, width)
        self.from_step = nn.Linear(terms[0] + like_days.STEP_FEATURES, width)
        self.blocks = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        self.gates = nn.Linear(width, sum(terms))
        self.spread = nn.Linear(width, 1 + 2 * MEDIAN)
        outputs = [self.gates]
        if observables:
            self.response = ResponseLayer(observables)
            self.from_effect = nn.Linear(response_layer.TERMS + response_layer.FEATURES, width)
            self.effect_gates = nn.Linear(width, response_layer.TERMS)
            outputs += [self.from_effect, self.effect_gates]
        for layer in outputs:
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)

    def layer_for_covariates(self) -> nn.Module:
        """All that only a forecast with covariates uses."""
        return nn.ModuleList([self.response, self.from_effect, self.effect_gates])

    def output_layers(self) -> list[nn.Linear]:
        """The layers whose outputs are gates, scales or priors, and not hidden states."""
        return [self.gates, self.spread, self.effect_gates, self.response.prior, self.response.day_weight]

    @staticmethod
    def sizes_in(state: dict[str, Tensor]) -> dict[str, int]:
        """The arguments of the network that has this `state_dict`."""
        return {
            "width": len(state["from_day.weight"]),
            "layers": sum(name.startswith("blocks.") for name in state) // 2,
            "heads": len(state["sought.weight"]) // (_KEY_SIZE + like_days.PAIR_FEATURES),
            "observables": max(len(state.get("response.lifting.from_weather.weight", ())) - DESCRIPTORS, 0),
        }

    def forward(self, history: NetworkInput, forcing: Forcing | None = None) -> NetworkOutput:
        if forcing is None:
            return self.forecast(history)
        effect = self.response(history, forcing)

        def to_hidden(unit: Tensor) -> Tensor:
            inputs = [squashed(effect.terms / unit), (effect.sizes / unit + 0.1).log(), effect.features]
            return self.from_effect(torch.cat(inputs, -1))

        rest, at_targets = history.minus(effect.hourly)
        output = self.forecast(rest, SideInput(to_hidden, self.effect_gates, effect.terms))
        return output._replace(median=output.median + at_targets)

    def forecast(self, history: NetworkInput, side: SideInput | None = None) -> NetworkOutput:
        """The forecast of load from which the covariates' effect has been taken out."""
        context = Context(history)
        like = LikeDays(context)
        query, weights, read = self._attend(like)
        evidence = like.evidence(torch.cat([like.fixed_weights(), weights], 2))
        day = self.from_day(self.day(torch.cat([query, read, squashed(evidence.gaps)], -1)))
        step = self.from_step(torch.cat([squashed(evidence.step_terms), evidence.step_features], -1))
        hidden, unit = like.at_target_days(day) + step, context.unit[:, None]
        if side:
            hidden = hidden + side.to_hidden(unit[..., None])
        for block in self.blocks:
            hidden = hidden + block(nn.functional.silu(hidden))
        hidden = nn.functional.silu(hidden)
        terms = torch.cat([evidence.step_terms, like.at_target_days(evidence.day_terms)], -1)
        relative = evidence.baseline + _GATE_SCALE * (self.gates(hidden) * terms).sum(-1)
        median = context.level[:, None] + unit * relative
        if side:
            median = median + _GATE_SCALE * (side.gates(hidden) * side.terms).sum(-1)
        return NetworkOutput(median, unit[..., None] * self._offsets(hidden), unit)

    def _attend(self, like: LikeDays) -> tuple[Tensor, Tensor, Tensor]:
        """For each target day: its query, the learned heads' weights, and the tokens that they read."""
        context = like.context
        tokens = self.token(context.day_features)
        overall = (context.coverage[:, None] @ tokens)[:, 0] / context.coverage.sum(1, keepdim=True).clamp(min=1)
        window = self.window(torch.cat([context.window_features, overall], -1))
        days = like.target_day_features()
        query = self.query(torch.cat([days, window[:, None].expand(-1, days.shape[1], -1)], -1))
        sought = self.sought(query).unflatten(-1, (self.sizes["heads"], -1))
        scores = (sought[..., :_KEY_SIZE].flatten(1, 2) @ self.keys(tokens).mT).unflatten(1, sought.shape[1:3])
        scores = scores + sought[..., _KEY_SIZE:] @ like.pair_features() + like.log_prior()[:, :, None]
        weights = scores.softmax(-1).clamp(min=like_days.LEAST_WEIGHT)
        return query, weights, (weights[:, :, :_HEADS_READ].flatten(1, 2) @ tokens).view(*query.shape[:2], -1)

    def _offsets(self, hidden: Tensor) -> Tensor:
        """[window, target, level]. The offsets are sums of positive gaps, so the quantiles never cross."""
        size, by_gap = self.spread(hidden).split([1, 2 * MEDIAN], -1)
        gaps = (_USUAL_LOG_GAP + size + _GATE_SCALE * by_gap).clamp(*_LOG_GAP_RANGE).exp()
        below, above = gaps.unflatten(-1, (2, -1)).cumsum(-1).unbind(-2)
        return torch.cat([-below.flip(-1), torch.zeros_like(size), above], -1)


def _layers(*sizes: int) -> nn.Sequential:
    pairs = pairwise(sizes)
    return nn.Sequential(*(layer for pair in pairs for layer in (nn.Linear(*pair), nn.SiLU())))
