"""The network's DMD layer. For each window, it finds the load's response to the covariates, from the recent past.

    load(t) = B u(t) + z(t)

operators/delay_dmdc.py solves for B in closed form, and an MLP sets the prior of that solve. The network then forecasts
z, and B u is added back. Gradients pass through the solve, so the controls and the prior are trained with the rest.

There are three groups of controls u, in this order:

    fitted       the effect that a regression on years of load has found, times a few shapes of the day. It has already
                 been taken out of the load, so these controls only correct it. With no such effect, they are zero.
    shaped       the first few observables, times the load's own daily profile, as a building's plant follows its hours
    observables  what lifting.py makes of the covariates and the calendar
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from koopcast.data.standard_weather import TEMPERATURE, VARIABLES
from koopcast.models.pretrained.context import CALENDAR_FEATURES, Context, MaskedValues, calendar_features, squashed
from koopcast.models.pretrained.forcing import Forcing
from koopcast.models.pretrained.lifting import DESCRIPTORS, OBSERVABLES_OF_AN_OTHER, Lifting
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.operators.delay_dmdc import DelayDMDc, ForcedSystem
from koopcast.operators.harmonics import harmonics
from koopcast.operators.ridge import solve_normal

_BLOCK_HOURS = 4  # the solve reads means over this many hours, since neighbouring hours say much the same
_BLOCKS = 24 // _BLOCK_HOURS
# The delays of z in blocks, with A before training: the last block, the last two days, and last week.
_USUAL_FEEDBACK = {1: 0.1, _BLOCKS: 0.28, 2 * _BLOCKS: 0.19, 7 * _BLOCKS: 0.25}
_FEEDBACK_PENALTY = 110.0
_ROUGH_PENALTY = 20.0  # of the first solve. The prior's MLP scales it for the second.
_LOG_PENALTY_RANGE = (-6, 11)
_PRIOR_MEAN_SCALE = 0.3  # so that the prior's mean moves slowly in training
_FITTED = 6  # the shapes are a constant, two daily harmonics and the kind of day
_SHAPED = LEAST_OBSERVABLES = 4
_PRIOR_WIDTH = 48
_SUMMARY = 12  # the size of the description of the response that the rest of the network gets
_FACTS = 9 + len(VARIABLES) + _BLOCKS
_RECENT_DAYS = 7
_LAST_WEEK = slice(PAST_DAYS - 1 - _RECENT_DAYS, PAST_DAYS - 1)
TERMS = 5
FEATURES = 3 + DESCRIPTORS + _SUMMARY


class Effect(NamedTuple):
    """The covariates' effect, in the load's scale."""

    hourly: Tensor  # [window, day, hour]: B u
    terms: Tensor  # [window, target, term]: changes in the effect, which the network may add more or less of
    sizes: Tensor  # [window, target, 3]: how large and how uncertain the effect is
    features: Tensor  # [window, target, feature], with no unit


class _UsualDays(NamedTuple):
    """Averages over the past working days, and over the past days off."""

    kinds: Tensor  # [window, day, kind]: 1 for the day's own kind
    shares: Tensor  # [window, kind, past day]: the weights of the average

    @classmethod
    def of(cls, day_off: Tensor, known: Tensor) -> Self:
        kinds = nn.functional.one_hot(day_off.long(), 2).to(known.dtype)
        shares = kinds[:, :PAST_DAYS].mT * known.amax(2)[:, None]
        shares = shares + 1e-3 * shares.sum(1, keepdim=True) + 1e-9  # a kind with no days borrows the other's
        return cls(kinds, shares / shares.sum(2, keepdim=True))

    def removed_from(self, signal: Tensor) -> Tensor:
        """A signal [window, day, column] minus its usual value on that kind of day."""
        return signal.baddbmm(self.kinds[:, : signal.shape[1]], self.shares @ signal[:, :PAST_DAYS], alpha=-1)


class ResponseLayer(nn.Module):
    def __init__(self, observables: int) -> None:
        super().__init__()
        self.lifting = Lifting(observables)
        self.operator = DelayDMDc(list(_USUAL_FEEDBACK), passes=1, feedback_penalty=_FEEDBACK_PENALTY)
        self.operator.usual_feedback.data = torch.tensor(list(_USUAL_FEEDBACK.values()))
        self.controls = _FITTED + _SHAPED + observables  # not counting those of the other covariates
        self.day_weight = nn.Linear(CALENDAR_FEATURES + 2, 1)
        self.facts = nn.Linear(_FACTS + 2 * self.controls + len(_USUAL_FEEDBACK) + 2, _PRIOR_WIDTH)
        self.prior = nn.Linear(_PRIOR_WIDTH, 2 * self.controls + OBSERVABLES_OF_AN_OTHER)
        self.summary = nn.Linear(_PRIOR_WIDTH + self.controls + 1, _SUMMARY)
        for weights in (*self.prior.parameters(), *self.day_weight.parameters()):
            nn.init.zeros_(weights)

    def forward(self, history: NetworkInput, forcing: Forcing) -> Effect:
        """The forcing's fitted effect has already been taken out of `history`."""
        level, unit = (scale[:, None, None] for scale in Context.level_and_unit(history))
        load = MaskedValues.of((history.hourly - level) / unit)
        usual = _UsualDays.of(forcing.day_off[forcing.site], load.known)
        profile = (usual.shares @ load.values) / (usual.shares @ load.known + 1e-6)  # [window, kind, hour]
        outputs = _block_means((history.hourly - level) / unit - usual.kinds[:, :PAST_DAYS] @ profile).flatten(1)
        profile = profile - profile.mean((1, 2), keepdim=True)
        shape = usual.kinds @ (profile / (profile.square().mean((1, 2), keepdim=True).sqrt() + 0.3))
        fitted = (forcing.fitted_effect - forcing.fitted_effect[:, :PAST_DAYS].mean(1, keepdim=True)) / unit
        day_off = usual.kinds[..., 1:] - 2 / 7
        daily = nn.functional.pad(harmonics(torch.arange(24).to(unit) / 24, 2, unit.dtype), (1, 0), value=1.0)

        # The controls [window, past day, block, control].
        lifted = self.lifting(forcing.covariates, forcing.day_off).unflatten(1, (-1, 24))
        blocks = _averaging(unit).T @ lifted.flatten(0, 1)
        observables = blocks.unflatten(0, lifted.shape[:2])[:, :PAST_DAYS, :, DESCRIPTORS:].index_select(
            0, forcing.site
        )
        past_fitted, past_shape = (_block_means(signal[:, :PAST_DAYS])[..., None] for signal in (fitted, shape))
        groups = [
            past_fitted * _block_means(daily.T).T,
            past_fitted * day_off[:, :PAST_DAYS, None],
            past_shape * observables[..., :_SHAPED],
            observables,
        ]
        controls = usual.removed_from(torch.cat(groups, -1).flatten(2)).view(len(outputs), outputs.shape[1], -1)
        facts = _facts(forcing, outputs, profile, fitted, unit)
        system, summary = self._solved(outputs, controls, facts, self._day_weights(history))

        # B u at every hour, with no need to form u there.
        by_hour, by_kind, shaped, plain = system.response.tensor_split([_FITTED - 1, _FITTED, _FITTED + _SHAPED], 1)
        rows = [nn.functional.pad(row, (DESCRIPTORS, plain.shape[1] - row.shape[1])) for row in (plain, shaped)]
        sums = _times_sites(torch.stack(rows, 1), lifted.flatten(1, 2), forcing.site).unflatten(2, (-1, 24))
        gain = (by_hour @ daily.T)[:, None] + by_kind[..., None] * day_off
        hourly = usual.removed_from(sums[:, 0] + sums[:, 1] * shape + gain * fitted) * unit

        column = (history.ahead.long() + 24 * (PAST_DAYS - 1)).clamp(max=24 * hourly.shape[1] - 1)
        at_targets = lifted.flatten(1, 2)[forcing.site[:, None], column]
        terms, sizes = _changes(history, hourly, forcing.fitted_effect, column)
        with torch.no_grad():  # the effect is unsure where the observables are unlike those of the last week
            novelty = (at_targets - lifted[:, _LAST_WEEK].mean(1)[forcing.site[:, None], column % 24])[
                ..., DESCRIPTORS:
            ].mT
            precision = system.precision[:, _FITTED + _SHAPED :, _FITTED + _SHAPED :]
            doubt = (solve_normal(precision, novelty, 0.0) * novelty).sum(1).clamp(min=0).sqrt()[..., None] * unit
        features = [at_targets[..., :DESCRIPTORS], summary[:, None].expand(-1, column.shape[1], -1)]
        return Effect(hourly, terms, torch.cat([sizes, doubt], -1), torch.cat(features, -1))

    def _solved(self, outputs: Tensor, controls: Tensor, facts: Tensor, weights: Tensor) -> tuple[ForcedSystem, Tensor]:
        """The system, and a description of it [window, feature].

        A first, rough solve finds the outliers, and shows what kind of response this is. That sets the second's prior.
        """
        with torch.no_grad():
            rough = self.operator(outputs, controls, _ROUGH_PENALTY, weights=weights)
            strengths = rough.response * (rough.precision.diagonal(dim1=1, dim2=2) / outputs.shape[1]).sqrt()
            explained = (rough.response[:, None] @ rough.precision @ rough.response[..., None])[:, 0] / outputs.shape[1]
            found = [squashed(rough.response[:, : self.controls]), squashed(3 * strengths[:, : self.controls])]
            found += [3 * rough.feedback, rough.noise.log()[:, None], (explained + 0.01).log()]
        hidden = nn.functional.silu(self.facts(torch.cat([facts, *found], 1)))
        mean, log_penalty, of_an_other = self.prior(hidden).tensor_split([self.controls, 2 * self.controls], 1)
        others = controls.shape[2] - self.controls
        log_penalty = torch.cat([log_penalty, of_an_other.repeat(1, others // OBSERVABLES_OF_AN_OTHER)], 1)
        penalty = _ROUGH_PENALTY * (2 * log_penalty).clamp(*_LOG_PENALTY_RANGE).exp()
        prior = nn.functional.pad(_PRIOR_MEAN_SCALE * mean, (0, others))
        system = self.operator(outputs, controls, penalty, prior, weights, start=rough)
        description = [hidden, squashed(system.response[:, : self.controls]), system.noise.log()[:, None]]
        return system, self.summary(torch.cat(description, 1))

    def _day_weights(self, history: NetworkInput) -> Tensor:
        """[window, past block]. Old days count less, and training lowers the weight of the days near holidays."""
        calendar = calendar_features(history.calendar)[:, :PAST_DAYS].to(history.hourly.dtype)
        age = torch.arange(PAST_DAYS - 1, -1, -1).to(calendar)[:, None].expand(len(calendar), -1, 1)
        learned = self.day_weight(torch.cat([calendar, age / 20, (-age / 5).exp()], -1))
        return (learned - age / 35).clamp(max=3).exp().expand(-1, -1, _BLOCKS).flatten(1)


def _facts(forcing: Forcing, outputs: Tensor, profile: Tensor, fitted: Tensor, unit: Tensor) -> Tensor:
    """[window, fact]: what is known of the site and the load before any solve."""
    is_given = ~forcing.covariates[:, : len(VARIABLES), 0, 0].isnan()
    temperature = ((forcing.covariates[:, TEMPERATURE].mean(2) - 15) / 10).nan_to_num().clamp(-5, 4)
    climate = torch.stack([temperature[:, :PAST_DAYS].mean(1), temperature[:, _LAST_WEEK].mean(1)], 1)
    is_log, swing = forcing.log_slope > 0, _block_means(profile[:, 0] - profile[:, 0].mean(1, keepdim=True))
    swing_size, fitted_size = swing.std(1) + 0.1, fitted[:, :PAST_DAYS].diff(dim=1).abs().mean((1, 2))
    facts = [
        is_log,
        torch.where(
            is_log, (forcing.log_slope * unit[:, 0, 0] + 1e-3).log() + 3, 0
        ),  # the unit, as a share of the load
        (outputs == outputs).to(unit.dtype).mean(1),
        swing_size.log(),
        squashed((profile[:, 1] - profile[:, 0]).mean(1)),
        fitted_size > 0,
        (fitted_size + 0.1).log(),
    ]
    by_site = torch.cat([is_given, climate], 1)[forcing.site]
    return torch.cat([torch.stack(facts, 1), by_site, swing / swing_size[:, None]], 1)


def _times_sites(rows: Tensor, lifted: Tensor, site: Tensor) -> Tensor:
    """[window, row, hour]: each window's `rows` [window, row, output] times its site's `lifted` [site, hour, output].

    The windows of one site are multiplied together, so that its outputs need not be copied for each.
    """
    rank = nn.functional.one_hot(site).cumsum(0).gather(1, site[:, None])[:, 0] - 1
    stacked = rows.new_zeros(len(lifted), int(rank.max()) + 1, *rows.shape[1:]).index_put((site, rank), rows)
    products = (stacked.flatten(1, 2) @ lifted.mT).view(-1, rows.shape[1], lifted.shape[1])
    return products.index_select(0, site * stacked.shape[1] + rank)


def _averaging(like: Tensor) -> Tensor:
    """[hour, block]: the matrix that takes a day's block means."""
    return torch.eye(_BLOCKS).to(like).repeat_interleave(_BLOCK_HOURS, 0) / _BLOCK_HOURS


def _block_means(hourly: Tensor) -> Tensor:
    """[..., hour] to [..., block]. A block is NaN if any of its hours is."""
    return (
        sum((hourly[..., hour::_BLOCK_HOURS] for hour in range(1, _BLOCK_HOURS)), hourly[..., ::_BLOCK_HOURS])
        / _BLOCK_HOURS
    )


def _changes(history: NetworkInput, hourly: Tensor, fitted_effect: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    """The `Effect.terms`, and two sizes: the effect's scatter at each target's hour, and its change from last week.

    `column` is each target's hour, counted from the start of the first past day.
    """
    first, hour = 24 * _LAST_WEEK.start, column % 24
    column, now = column - first, history.now.long()[:, None] + 24 * _RECENT_DAYS
    fitted = fitted_effect[:, _LAST_WEEK.start :]
    whole = hourly[:, _LAST_WEEK.start :] + fitted
    whole, fitted = (effect - effect[:, :_RECENT_DAYS].mean(1, keepdim=True) for effect in (whole, fitted))
    ahead = whole.flatten(1).gather(1, column)
    terms = [
        ahead,
        fitted.flatten(1).gather(1, column),
        ahead - whole.flatten(1).gather(1, now - 24 + (hour - now) % 24),  # from the latest day
        whole.flatten(1).gather(1, now - 1).expand_as(ahead),
        whole.mean(2).gather(1, column // 24),
    ]
    scatter = whole[:, :_RECENT_DAYS].abs().mean(1).gather(1, hour)
    return torch.stack(terms, -1), torch.stack([scatter, ahead.abs()], -1)
