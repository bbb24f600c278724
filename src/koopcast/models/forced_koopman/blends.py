"""The candidate blends of the default model's members, and how likely each blend is before any errors are seen.

A blend is one fixed set of weights on the members. uncertainty/mix.py scores the blends and averages them.
"""

from itertools import product

import torch
from torch import Tensor

from koopcast.models.forced_koopman.members import LEARNED_MEMBERS, MEMBERS, SIMPLE_MEMBERS
from koopcast.uncertainty.recent_errors import KNOT_HOURS

_GRID_STEPS = 8  # in a blend of the learned members, each weight is a multiple of 1 / this
_SIMPLE_SHARES = (0.4, 0.75)  # of a simple member that is paired with one learned member; each is also tried alone

# The linear member's starting weight, at the shortest lead and at the longest. Knowing the seasons matters more as the
# lead grows, unless the weather is known: then the remaining error is mostly drift, which the network follows.
_LINEAR_PRIORS = {"seasons": (0.45, 1.0), "seasons and weather": (0.3, 0.6), "no seasons": (0.15, 0.1)}
_ONLINE_PRIOR = 0.6  # the online member's share of the remaining weight; the network has the rest
_PRIOR_SHARPNESS = 8.0  # a blend's log prior is minus this times its squared distance from the starting weights
# With seasons and no weather, the log prior is multiplied by this at the longest lead, where one spell of unusual
# weather could mislead the mix.
_LONG_LEAD_FIRMNESS = 2.5
_SIMPLE_LOG_PRIOR = -7.0  # the simple members seldom help, so a blend that has one must win clearly


def blends() -> Tensor:
    """[blend, member]: each blend's weights, which add up to 1."""
    learned, simple = torch.eye(len(MEMBERS)).split([len(LEARNED_MEMBERS), len(SIMPLE_MEMBERS)])
    grid = [steps for steps in product(range(_GRID_STEPS + 1), repeat=len(learned)) if sum(steps) == _GRID_STEPS]
    pairs = [torch.lerp(learned[:, None], simple, share).flatten(0, 1) for share in _SIMPLE_SHARES]
    return torch.cat([torch.tensor(grid) / _GRID_STEPS @ learned, *pairs, simple])


def log_prior(seasonal: bool, weather: bool) -> Tensor:
    """[knot, blend]: each blend's log probability, up to a constant, at the leads in `KNOT_HOURS`."""
    case = "no seasons"
    if seasonal:
        case = "seasons and weather" if weather else "seasons"
    linear = torch.linspace(*_LINEAR_PRIORS[case], len(KNOT_HOURS))
    online = _ONLINE_PRIOR * (1 - linear)
    by_member = {"linear": linear, "network": 1 - linear - online, "online": online}
    starting_weights = torch.stack([by_member[name] for name in LEARNED_MEMBERS], -1)

    learned, simple = blends().split([len(LEARNED_MEMBERS), len(SIMPLE_MEMBERS)], -1)
    distance = (learned - starting_weights[:, None]).square().sum(-1)
    firmness = (_LONG_LEAD_FIRMNESS if case == "seasons" else 1) ** torch.linspace(0, 1, len(KNOT_HOURS))
    return firmness[:, None] * torch.where(simple.any(-1), _SIMPLE_LOG_PRIOR, -_PRIOR_SHARPNESS * distance)
