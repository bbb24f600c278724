"""The network's DMD layer. For each window, it finds the load's response to the covariates, from the recent past.

    load(t) = B u(t) + z(t)

The controls u are the lifting's observables (lifting.py), and any effect that a regression on years of load has found.
operators/delay_dmdc.py solves for B in closed form, and an MLP sets the prior of that solve. The network then forecasts
z, and B u is added back. Gradients pass through the solve, so the lifting and the prior are trained with the rest.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.standard_weather import TEMPERATURE, VARIABLES
from koopcast.models.pretrained.context import CALENDAR_FEATURES, Context, MaskedValues, calendar_features, squashed
from koopcast.models.pretrained.forcing import Forcing
from koopcast.models.pretrained.lifting import DESCRIPTORS, OBSERVABLES_OF_AN_OTHER, Lifting
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.operators.delay_dmdc import DelayDMDc
from koopcast.operators.harmonics import harmonics
from koopcast.operators.ridge import solve_normal

_BLOCK_HOURS = 3  # the solve reads means over this many hours, since neighbouring hours say much the same
_BLOCKS = 24 // _BLOCK_HOURS
# The delays of z, in blocks, and A before training: the last block, yesterday, and last week.
_USUAL_FEEDBACK = {1: 0.45, _BLOCKS: 0.4, _BLOCKS + 1: -0.15, 2 * _BLOCKS: 0.08, 7 * _BLOCKS: 0.12}
_FEEDBACK_PENALTY = 200.0
_ROUGH_PENALTY = 20.0
_SHAPED = 4  # this many observables also act in proportion to the load's own daily profile, as a building's plant does
_FITTED_CONTROLS = 6  # the fitted effect, by itself and times two daily harmonics and the kind of day
_PRIOR_WIDTH = 48
_SUMMARY = 12  # the size of the description of the response that the network gets
_FACTS = 9 + len(VARIABLES) + _BLOCKS
_RECENT_DAYS = 7
TERMS = 5
FEATURES = 3 + DESCRIPTORS + _SUMMARY


class Effect(NamedTuple):
    """The covariates' effect, in the load's scale."""

    hourly: Tensor  # [window, day, hour]: B u, which leaves out the fitted effect
    terms: Tensor  # [window, target, term]: changes in the effect, which the network may add more or less of
    sizes: Tensor  # [window, target, 3]: how large and how uncertain the effect is
    features: Tensor  # [window, target, feature], with no unit


class ResponseLayer(nn.Module):
    def __init__(self, observables: int) -> None:
        super().__init__()
        self.lifting = Lifting(observables)
        self.operator = DelayDMDc(list(_USUAL_FEEDBACK), passes=1, feedback_penalty=_FEEDBACK_PENALTY)
        self.operator.usual_feedback.data = torch.tensor(list(_USUAL_FEEDBACK.values()))
        self.own = _FITTED_CONTROLS + _SHAPED + observables  # the number of controls, except the other covariates'
        self.day_weight = nn.Linear(CALENDAR_FEATURES + 2, 1)
        self.facts = nn.Linear(_FACTS + 2 * self.own + len(_USUAL_FEEDBACK) + 2, _PRIOR_WIDTH)
        self.prior = nn.Linear(_PRIOR_WIDTH, 2 * self.own + OBSERVABLES_OF_AN_OTHER)
        self.summary = nn.Linear(_PRIOR_WIDTH + self.own + 1, _SUMMARY)
        for weights in (*self.prior.parameters(), *self.day_weight.parameters()):
            nn.init.zeros_(weights)

    def forward(self, history: NetworkInput, forcing: Forcing) -> Effect:
        """The forcing's fitted effect has already been taken out of `history`."""
        level, unit = Context.level_and_unit(history)
        unit = unit[:, None, None]
        kinds = nn.functional.one_hot(forcing.day_off.long(), 2).to(unit.dtype)[forcing.site]  # [window, day, kind]
        load = MaskedValues.of(_block_means((history.hourly - level[:, None, None]) / unit))
        # Each signal is measured from its usual value at that time on that kind of day.
        shares = kinds[:, :PAST_DAYS].mT * (load.known.sum(2) > 0)[:, None]
        shares = (shares + 1e-3 * shares.sum(1, keepdim=True)) + 1e-9
        shares = shares / shares.sum(2, keepdim=True)  # [window, kind, past day]
        profile = (shares @ load.values) / (shares @ load.known + 1e-6)  # [window, kind, block]
        load = load.minus(kinds[:, :PAST_DAYS] @ profile)

        observables, descriptors = self.lifting(forcing.covariates, forcing.day_off)
        own_controls = self._own_controls(history, forcing, observables, kinds, shares, unit)
        blocks = torch.cat(
            [
                _block_means(own_controls[:, :PAST_DAYS]),
                _block_means(observables[:, :PAST_DAYS]).index_select(0, forcing.site),
            ],
            -1,
        )
        usual = shares @ blocks.flatten(2)
        controls = (blocks.flatten(2) - kinds[:, :PAST_DAYS] @ usual).view(len(blocks), -1, blocks.shape[3])

        # A first, rough solve finds the outliers, and shows what kind of response this is. That sets the second's prior.
        outputs, facts = load.values.masked_fill(load.known == 0, torch.nan).flatten(1), self._facts(forcing, load, profile, unit)
        weights = self._day_weights(history).repeat_interleave(_BLOCKS, 1)
        with torch.no_grad():
            rough = self.operator(outputs, controls, _ROUGH_PENALTY, weights=weights)
            strengths = controls.square().mean(1).sqrt() * rough.response / rough.noise[:, None]
            found = [
                squashed(rough.response[:, : self.own]),
                squashed(3 * strengths[:, : self.own]),
                3 * rough.feedback,
                rough.noise.log()[:, None],
                ((controls @ rough.response[..., None]).abs().mean(1) / rough.noise[:, None] + 0.05).log(),
            ]
        hidden = nn.functional.silu(self.facts(torch.cat([facts, *found], 1)))
        mean, log_penalty, of_others = self.prior(hidden).split([self.own, self.own, OBSERVABLES_OF_AN_OTHER], 1)
        others = controls.shape[2] - self.own
        log_penalty = torch.cat([log_penalty, of_others.repeat(1, others // OBSERVABLES_OF_AN_OTHER)], 1)
        penalty = _ROUGH_PENALTY * (2 * log_penalty).clamp(-6, 11).exp()
        system = self.operator(outputs, controls, penalty, nn.functional.pad(0.3 * mean, (0, others)), weights, rough)

        of_own, of_observables = system.response[:, None].tensor_split([own_controls.shape[3]], 2)
        observables = observables.flatten(1, 2)
        hourly = of_own @ own_controls.flatten(1, 2).mT + _by_site(of_observables[:, 0], observables, forcing.site)
        hourly = hourly.view(len(hourly), -1, 24)
        hourly = (hourly - kinds @ (shares @ hourly[:, :PAST_DAYS])) * unit

        # How far each target's controls lie from the last week's at that hour, and so how unsure its effect is.
        column = (history.ahead.long() + 24 * (PAST_DAYS - 1)).clamp(max=observables.shape[1] - 1)
        windows, sites = torch.arange(len(column), device=column.device)[:, None], forcing.site[:, None]
        with torch.no_grad():
            week = slice(PAST_DAYS - 1 - _RECENT_DAYS, PAST_DAYS - 1)
            novelty = torch.cat(
                [
                    signal.flatten(1, 2)[rows, column] - signal[:, week].mean(1)[rows, column % 24]
                    for signal, rows in ((own_controls, windows), (observables.unflatten(1, (-1, 24)), sites))
                ],
                -1,
            )
            doubt = (solve_normal(system.precision, novelty.mT, 0.0) * novelty.mT).sum(1).clamp(min=0).sqrt() * unit[..., 0]
        summary = self.summary(torch.cat([hidden, squashed(system.response[:, : self.own]), system.noise.log()[:, None]], 1))
        features = [descriptors.flatten(1, 2)[sites, column], summary[:, None].expand(-1, column.shape[1], -1)]
        terms, sizes = _changes(history, hourly, forcing.fitted_effect, column)
        return Effect(hourly, terms, torch.cat([sizes, doubt[..., None]], -1), torch.cat(features, -1))

    @staticmethod
    def _own_controls(
        history: NetworkInput, forcing: Forcing, observables: Tensor, kinds: Tensor, shares: Tensor, unit: Tensor
    ) -> Tensor:
        """[window, day, hour, control]: the controls that differ between the windows of one site."""
        load = MaskedValues.of(history.hourly)
        profile = (shares @ load.values) / (shares @ load.known + 1e-6)
        profile = profile - profile.mean((1, 2), keepdim=True)
        profile = kinds @ (profile / (profile.square().mean((1, 2), keepdim=True).sqrt() + 0.3 * unit))
        shaped = observables[..., :_SHAPED].index_select(0, forcing.site) * profile[..., None]
        effect = (forcing.fitted_effect - forcing.fitted_effect[:, :PAST_DAYS].mean(1, keepdim=True)) / unit
        hours = harmonics(torch.arange(24, device=unit.device) / 24, 2, unit.dtype)
        by_hour = effect[..., None] * nn.functional.pad(hours, (1, 0), value=1.0)
        return torch.cat([by_hour, (effect * (kinds[..., 1:] - 2 / 7))[..., None], shaped], -1)

    @torch.no_grad()
    def _facts(self, forcing: Forcing, load: MaskedValues, profile: Tensor, unit: Tensor) -> Tensor:
        """[window, fact]: what sets the prior."""
        is_given = ~forcing.covariates[:, : len(VARIABLES), 0, 0].isnan()
        temperature = (forcing.covariates[:, TEMPERATURE, :PAST_DAYS] - 15).div(10).nan_to_num().clamp(-5, 4)
        climate = torch.stack([temperature.mean((1, 2)), temperature[:, -_RECENT_DAYS:].mean((1, 2))], 1)
        is_log = forcing.log_slope > 0
        swing = profile[:, 0] - profile[:, 0].mean(1, keepdim=True)
        facts = [
            is_log,
            torch.where(is_log, (forcing.log_slope * unit[:, 0, 0] + 1e-3).log() + 3, 0),
            load.known.mean((1, 2)),
            (swing.std(1) + 0.1).log(),
            squashed((profile[:, 1] - profile[:, 0]).mean(1)),
            forcing.fitted_effect.flatten(1).any(1),
            (forcing.fitted_effect[:, :PAST_DAYS].diff(dim=1).abs().mean((1, 2)) / unit[:, 0, 0] + 0.1).log(),
        ]
        by_site = torch.cat([is_given, climate], 1)[forcing.site]
        shape = swing / (swing.std(1, keepdim=True) + 0.1)
        return torch.cat([torch.stack(facts, 1), by_site, shape], 1)

    def _day_weights(self, history: NetworkInput) -> Tensor:
        """[window, past day]: old days count less, and training lowers the weight of days near holidays."""
        calendar = calendar_features(history.calendar)[:, :PAST_DAYS].to(history.hourly.dtype)
        age = torch.arange(PAST_DAYS - 1, -1, -1).to(calendar)[:, None].expand(len(calendar), -1, 1)
        learned = self.day_weight(torch.cat([calendar, age / 20, (-age / 5).exp()], -1))
        return (learned - age / 35).clamp(max=3).exp()[..., 0]


def _by_site(response: Tensor, observables: Tensor, site: Tensor) -> Tensor:
    """[window, 1, time]: each window's `response` times its site's `observables` [site, time, observable].

    The windows of one site are multiplied together, so that its observables need not be copied for each.
    """
    rank = nn.functional.one_hot(site).cumsum(0).gather(1, site[:, None])[:, 0] - 1
    stacked = response.new_zeros(len(observables), int(rank.max()) + 1, response.shape[1]).index_put((site, rank), response)
    return (stacked @ observables.mT)[site, rank, None]


def _block_means(hourly: Tensor) -> Tensor:
    """[row, day, hour, ...] to [row, day, block, ...]. A block is NaN if any of its hours is."""
    return hourly.unflatten(2, (_BLOCKS, _BLOCK_HOURS)).mean(3)


def _changes(history: NetworkInput, hourly: Tensor, fitted_effect: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    """The `Effect.terms`, and two sizes: the effect's scatter at each target's hour, and its change from last week."""
    both = torch.stack([hourly + fitted_effect, fitted_effect], -1)
    week, flat = both[:, PAST_DAYS - 1 - _RECENT_DAYS : PAST_DAYS - 1], both.flatten(1, 2)
    windows, hour = torch.arange(len(column), device=column.device)[:, None], column % 24
    now = history.now.long()[:, None] + 24 * (PAST_DAYS - 1)
    ahead, usual = flat[windows, column], week.mean(1)
    from_usual = ahead - usual[windows, hour]
    latest_day = flat[windows, now - 24 + (hour - now) % 24]
    lately = flat[windows, now - 1, 0] - usual[windows, (now - 1) % 24, 0]
    whole_day = (both[..., 0] - usual[:, None, :, 0]).mean(2)[windows, column // 24]
    terms = [from_usual, (ahead - latest_day)[..., :1], torch.stack([lately.expand_as(whole_day), whole_day], -1)]
    scatter = (week[..., 0] - usual[:, None, :, 0]).abs().mean(1)[windows, hour]
    return torch.cat(terms, -1), torch.stack([scatter, from_usual[..., 0].abs()], -1)
