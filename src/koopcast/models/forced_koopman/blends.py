"""The candidate blends of the default model's members, and how likely each blend is before any errors are seen.

A blend is one fixed set of weights on the members. uncertainty/mix.py scores the blends and averages them.
"""

from itertools import product

import torch
from torch import Tensor

from koopcast.models.forced_koopman.members import SIMPLE_MEMBERS
from koopcast.uncertainty.recent_errors import KNOT_HOURS

_GRID_STEPS = {3: 8, 4: 6}  # by the number of learned members: in their blends, each weight is a multiple of 1 / this
_SIMPLE_SHARES = (0.4, 0.75)  # of a simple member that is paired with one learned member; each is also tried alone

# The linear member's starting weight, at the shortest lead and at the longest. Knowing the seasons matters more as the
# lead grows, unless the weather is known: then the remaining error is mostly drift, which the network follows.
_LINEAR_PRIORS = {"seasons": (0.45, 1.0), "seasons and weather": (0.3, 0.6), "no seasons": (0.15, 0.1)}
_ONLINE_PRIOR = 0.6  # the online member's share of the remaining weight; the network has the rest
_HOURLY_PRIOR = 0.25  # the hourly regression, if there is one, takes this share from the others
_PRIOR_SHARPNESS = 8.0  # a blend's log prior is minus this times its squared distance from the starting weights
# With seasons and no weather, the log prior is multiplied by this at the longest lead, where one spell of unusual
# weather could mislead the mix.
_LONG_LEAD_FIRMNESS = 2.5
_SIMPLE_LOG_PRIOR = -7.0  # the simple members seldom help, so a blend that has one must win clearly


def blends(members: tuple[str, ...]) -> Tensor:
    """[blend, member]: each blend's weights, which add up to 1."""
    learned, simple = torch.eye(len(members)).tensor_split([-len(SIMPLE_MEMBERS)])
    grid_steps = _GRID_STEPS[len(learned)]
    grid = [steps for steps in product(range(grid_steps + 1), repeat=len(learned)) if sum(steps) == grid_steps]
    pairs = [torch.lerp(learned[:, None], simple, share).flatten(0, 1) for share in _SIMPLE_SHARES]
    return torch.cat([torch.tensor(grid) / grid_steps @ learned, *pairs, simple])


def log_prior(members: tuple[str, ...], seasonal: bool, weather: bool) -> Tensor:
    """[knot, blend]: each blend's log probability, up to a constant, at the leads in `KNOT_HOURS`."""
    case = "no seasons"
    if seasonal:
        case = "seasons and weather" if weather else "seasons"
    linear = torch.linspace(*_LINEAR_PRIORS[case], len(KNOT_HOURS))
    online = _ONLINE_PRIOR * (1 - linear)
    by_member = {"linear": linear, "network": 1 - linear - online, "online": online}
    if "hourly" in members:
        by_member = {name: (1 - _HOURLY_PRIOR) * weight for name, weight in by_member.items()}
        by_member["hourly"] = torch.full_like(linear, _HOURLY_PRIOR)
    starting_weights = torch.stack([by_member[name] for name in members if name in by_member], -1)

    learned, simple = blends(members).tensor_split([-len(SIMPLE_MEMBERS)], -1)
    distance = (learned - starting_weights[:, None]).square().sum(-1)
    firmness = (_LONG_LEAD_FIRMNESS if case == "seasons" else 1) ** torch.linspace(0, 1, len(KNOT_HOURS))
    return firmness[:, None] * torch.where(simple.any(-1), _SIMPLE_LOG_PRIOR, -_PRIOR_SHARPNESS * distance)
