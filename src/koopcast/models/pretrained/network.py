"""The network. It finds the past days that are like each day ahead, and weighs what they suggest."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.models.pretrained import like_days
from koopcast.models.pretrained.adapter import Adapter, Drivers
from koopcast.models.pretrained.context import DAY_FEATURES, WINDOW_FEATURES, Context, squashed
from koopcast.models.pretrained.like_days import LikeDays
from koopcast.models.pretrained.network_input import NetworkInput
from koopcast.uncertainty.levels import LEVELS, MEDIAN

_TOKEN, _KEY = 48, 24  # the sizes of what it knows of a past day, and of what it looks for in one
_HEADS_READ = 2  # these heads also pass on the tokens of their days
_GATE_SCALE = 0.3  # many terms add up, so each gate moves slowly
_USUAL_LOG_GAP, _LOG_GAP_RANGE = -1.2, (-12, 6)  # between neighbouring quantiles


class NetworkOutput(NamedTuple):
    median: Tensor  # [window, target]
    offsets: Tensor  # [window, target, level]: of the quantiles from the median
    unit: Tensor  # [window, 1]: about the size of a plain forecast's error

    def loss(self, actual: Tensor) -> Tensor:
        """Absolute error, plus the quantiles' pinball loss about the median; in units, over the known actuals."""
        error, known = (actual.nan_to_num() - self.median) / self.unit, ~actual.isnan()
        misses, levels = error.detach()[..., None] - self.offsets / self.unit[..., None], LEVELS.to(error)
        losses = error.abs() + torch.maximum(levels * misses, (levels - 1) * misses).mean(-1)
        return (losses * known).sum() / known.sum().clamp(min=1)


class Network(nn.Module):
    """The forecast is a baseline plus terms that are linear in the load, with gates that depend on the context.

    So it follows a shift of any size, though its inputs level off.
    """

    def __init__(self, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.sizes = {"width": width, "layers": layers, "heads": heads}
        half, all_heads = width // 2, like_days.FIXED_HEADS + heads
        terms = like_days.step_terms(all_heads), like_days.day_terms(all_heads)
        self.token = _layers(DAY_FEATURES, _TOKEN)
        self.keys = nn.Linear(_TOKEN, _KEY)
        self.window = _layers(WINDOW_FEATURES + _TOKEN, width, half)
        self.query = _layers(like_days.TARGET_DAY_FEATURES + half, half)
        self.sought = nn.Linear(half, heads * (_KEY + like_days.PAIR_FEATURES))
        self.day = _layers(half + _HEADS_READ * _TOKEN + all_heads * like_days.GAP_SPANS, width)
        self.from_day = nn.Linear(width, width)
        self.from_step = nn.Linear(terms[0] + like_days.STEP_FEATURES, width)
        self.blocks = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        self.gates = nn.Linear(width, sum(terms))
        self.spread = nn.Linear(width, 1 + 2 * MEDIAN)
        nn.init.zeros_(self.gates.weight)
        nn.init.zeros_(self.gates.bias)

    @staticmethod
    def sizes_in(state: dict[str, Tensor]) -> dict[str, int]:
        """The arguments of the network that has this `state_dict`."""
        return {
            "width": len(state["from_day.weight"]),
            "layers": sum(name.startswith("blocks.") for name in state) // 2,
            "heads": len(state["sought.weight"]) // (_KEY + like_days.PAIR_FEATURES),
        }

    def forward(self, history: NetworkInput, adapted: tuple[Adapter, Drivers] | None = None) -> NetworkOutput:
        context = Context(history)
        like = LikeDays(context)
        query, weights, read = self._attend(like)
        evidence = like.evidence(torch.cat([like.fixed_weights(), weights], 2))
        day = self.from_day(self.day(torch.cat([query, read, squashed(evidence.gaps)], -1)))
        step = self.from_step(torch.cat([squashed(evidence.step_terms), evidence.step_features], -1))
        hidden, unit = like.at_target_days(day) + step, context.unit[:, None]
        if adapted:
            adapter, drivers = adapted
            hidden = hidden + adapter(drivers, unit[..., None])
        for block in self.blocks:
            hidden = hidden + block(nn.functional.silu(hidden))
        hidden = nn.functional.silu(hidden)
        terms = torch.cat([evidence.step_terms, like.at_target_days(evidence.day_terms)], -1)
        relative = evidence.baseline + _GATE_SCALE * (self.gates(hidden) * terms).sum(-1)
        median = context.level[:, None] + unit * relative
        if adapted:
            median = median + _GATE_SCALE * adapter.correction(drivers, hidden)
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
        scores = (sought[..., :_KEY].flatten(1, 2) @ self.keys(tokens).mT).unflatten(1, sought.shape[1:3])
        scores = scores + sought[..., _KEY:] @ like.pair_features() + like.log_prior()[:, :, None]
        weights = scores.softmax(-1).clamp(min=like_days.LEAST_WEIGHT)
        return query, weights, (weights[:, :, :_HEADS_READ].flatten(1, 2) @ tokens).view(*query.shape[:2], -1)

    def _offsets(self, hidden: Tensor) -> Tensor:
        """Sums of positive gaps, so the quantiles never cross."""
        size, each = self.spread(hidden).split([1, 2 * MEDIAN], -1)
        gaps = (_USUAL_LOG_GAP + size + _GATE_SCALE * each).clamp(*_LOG_GAP_RANGE).exp()
        below, above = gaps.unflatten(-1, (2, -1)).cumsum(-1).unbind(-2)
        return torch.cat([-below.flip(-1), torch.zeros_like(size), above], -1)


def _layers(*sizes: int) -> nn.Sequential:
    pairs = pairwise(sizes)
    return nn.Sequential(*(layer for pair in pairs for layer in (nn.Linear(*pair), nn.SiLU())))
