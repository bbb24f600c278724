"""All that the network reads for a batch of windows, once the effects that a regression has found are taken out."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays
from koopcast.models.pretrained.forcing import Forcing
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput

USUAL_GAIN = 0.9  # a fitted effect of the weather is a little too large on new days


class Inputs(NamedTuple):
    history: NetworkInput
    forcing: Forcing | None  # None if there are no covariates
    taken_out: Tensor  # [window, target]: what must be added back to the network's forecast

    @classmethod
    def of(
        cls,
        days: LocalDays,
        load: Tensor,
        covariates: Tensor | None,
        fitted_weather: Tensor | None,
        context: int,
        days_ahead: int | None = None,
    ) -> Self:
        """`load` is as `days.past` gives it, and `covariates` [row, time, column] as `CovariateRoles` gives them.

        The fitted effects are `fitted_weather` [series, time], and the panel's derived `events` if it has them.
        """
        derived, taken_out = days.windows.panel.derived, torch.zeros_like(days.ahead, dtype=load.dtype)
        for effect, share in ((derived.get("events"), 1.0), (fitted_weather, USUAL_GAIN)):
            if effect is not None:
                load = load - share * days.past(effect, PAST_DAYS)
                taken_out = taken_out + share * days.at_targets(effect)
        history = NetworkInput.of(days, load, days_ahead)
        if covariates is None:
            return cls(history, None, taken_out)
        return cls(history, Forcing.of(days, history, covariates, fitted_weather, context), taken_out)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The parts must have the same `days_ahead`, and either all or none of them a forcing."""
        forcings = [part.forcing for part in parts if part.forcing]
        return cls(
            NetworkInput.joined([part.history for part in parts]),
            Forcing.joined(forcings) if forcings else None,
            torch.cat([part.taken_out for part in parts]),
        )
