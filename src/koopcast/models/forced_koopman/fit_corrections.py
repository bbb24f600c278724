"""Fits the linear corrections to the transient operator's forecast. Validation chooses their ridge penalties."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import Windows
from koopcast.models.forced_koopman.linear_system import LARGEST_FITTED_DEVIATION, LinearSystem
from koopcast.operators.ridge import solve_normal


class _LeadRange(NamedTuple):
    """Ridge penalties, in hours of training data, for the leads up to `hours`. Longer leads are harder to learn."""

    hours: float
    coordinates: float  # on the delay coordinates
    modulated: float  # on the recent means times the origin's phase
    own: float  # a series' own correction has the two penalties above times this
    neighbours: float  # on the neighbours' recent means


_LEAD_RANGES = (
    _LeadRange(hours=6, coordinates=100, modulated=1e3, own=10, neighbours=1e3),
    _LeadRange(hours=24, coordinates=1e3, modulated=1e4, own=30, neighbours=1e3),
    _LeadRange(hours=72, coordinates=1e4, modulated=1e5, own=100, neighbours=1e4),
)

# Validation chooses among these multiples of the penalties. The first of each turns its correction off.
_OFF = 1e9
_COMMON_FACTORS = (_OFF, 20, 2, 0.4)
_OWN_FACTORS = (_OFF, 5, 1, 0.2)
_NEIGHBOUR_FACTORS = (_OFF, 10, 1.5, 0.3)
_CHANCE_DIFFERENCE = 0.02  # two equally good models can differ by this share in one series' error over one day

_FAR_DAMPINGS = (1.0, 0.75, 0.5)  # validation chooses one, as the factor on the operator's forecast at long leads
_DAMPING_DAYS = 4  # the time constant with which the damping moves from 1 to that factor
_FAR_DAMPING_MARGIN = 4  # times `least_improvement`, since long leads have few independent errors
_VALUES_AT_ONCE = 4_000_000  # bounds the memory of one batch of windows
_LEAST_WINDOW_ERROR = 0.5  # as a share of the mean error; a window with a smaller error gets no extra weight


class PenaltyFactors(NamedTuple):
    """Multiples of a lead range's penalties: one for the common correction, and two for each series."""

    common: float
    own: Tensor
    neighbours: Tensor

    def changed(self, name: str, values: Tensor) -> "PenaltyFactors":
        return self._replace(own=values) if name == "own" else self._replace(neighbours=values)


class CorrectionExamples(NamedTuple):
    features: Tensor  # [series, origin, feature]
    # These three are [series, origin, lead].
    transient: Tensor  # the transient operator's forecast of z, before damping
    target: Tensor  # z; NaN where unknown
    amplitude: Tensor
    hours_per_origin: float  # the hours of history that one origin stands for


def correction_examples(system: LinearSystem, windows: Windows) -> CorrectionExamples:
    """The corrections' inputs and targets, for windows on a split panel."""
    batches = windows.split(_VALUES_AT_ONCE // (len(windows.series) * system.context))
    features = torch.cat([system.state(batch).features() for batch in batches], dim=1)
    matrix, derived = system.transient.matrix()[..., : windows.horizon], windows.panel.derived
    actual = (windows.panel.load - derived["response"]) / derived["amplitude"]
    steps = float(windows.origins[-1] - windows.origins[0] + 1)
    return CorrectionExamples(
        features,
        features[..., : matrix.shape[1]] @ matrix,
        windows.gather(actual, 0, windows.horizon, fill=torch.nan),
        windows.gather(derived["amplitude"], 0, windows.horizon),
        steps / len(windows.origins) * 24 / windows.panel.day,
    )


class CorrectionSolver:
    """Ridge regression of what the transient operator misses: for the panel, then for each series."""

    def __init__(self, system: LinearSystem, train: CorrectionExamples, far_damping: float, own: bool):
        self.system, self.own = system, own
        self.coordinates = system.transient.basis.shape[1]
        neighbour_features = system.neighbour_rows.shape[1] * system.neighbour_basis.shape[1]
        self.local_features = train.features.shape[-1] - neighbour_features  # these come before the neighbours'
        system.damping = damping_by_lead(system, far_damping)
        missed = train.target - train.transient * system.damping[: system.near]

        # Windows that the operator misses badly count less, as they would under absolute error.
        size = missed[..., : system.shape.day].abs().nanmean(-1)
        weight = (1 / size.clamp(min=_LEAST_WINDOW_ERROR * size.nanmean().clamp(min=1e-6))).nan_to_num()
        weight *= train.hours_per_origin / weight.mean().clamp(min=1e-9)
        self.gram, self.moment = self._normal_equations(train.features, missed, weight, pooled=not own)

    def choose(self, validation: CorrectionExamples) -> list[PenaltyFactors]:
        """Chooses one factor at a time. A correction is turned on only if it lowers the error by a margin."""
        missed = validation.target - validation.transient * self.system.damping
        features, margin = validation.features, least_improvement(validation)
        off = torch.full((len(features),), _OFF)

        def relative_errors(penalties: _LeadRange, leads: slice, trials: list[PenaltyFactors]) -> Tensor:
            """[trial, series]: errors as shares of the first trial's. The first trial gets the margin in its favour."""
            misses = (missed[..., leads] - features @ sum(self._solve(penalties, leads, trial)) for trial in trials)
            errors = torch.stack([(miss.abs() * validation.amplitude[..., leads]).nansum((1, 2)) for miss in misses])
            return torch.cat([errors[:1] * (1 - margin), errors[1:]]) / errors[:1].clamp(min=1e-9)

        per_series: dict[str, tuple[float, ...]] = {"own": _OWN_FACTORS} if self.own else {}
        if self.local_features < features.shape[-1]:
            per_series["neighbours"] = _NEIGHBOUR_FACTORS
        chosen = []
        for penalties, leads in self._lead_ranges():
            trials = [PenaltyFactors(value, off, off) for value in _COMMON_FACTORS]
            best = trials[relative_errors(penalties, leads, trials).mean(1).argmin()]
            for name, values in per_series.items():
                trials = [best.changed(name, torch.full_like(off, value)) for value in values]
                errors = relative_errors(penalties, leads, trials)
                # One series' validation error is noisy, so the panel's mean error counts too.
                best_trial = (errors + errors.mean(1, keepdim=True)).argmin(0)
                best = best.changed(name, torch.tensor(values)[best_trial])
            chosen.append(best)
        return chosen

    def apply(self, factors: list[PenaltyFactors]) -> None:
        """Solves with these factors, one for each lead range, and stores the corrections in the system."""
        solved = [
            self._solve(penalties, leads, range_factors)
            for (penalties, leads), range_factors in zip(self._lead_ranges(), factors, strict=True)
        ]
        common, own = (torch.cat(parts, dim=-1) for parts in zip(*solved, strict=True))
        series = self.system.shape.series
        self.system.common_correction = nn.Parameter(common[: self.local_features if common.any() else 0].contiguous())
        self.system.own_correction = nn.Parameter(own if own.any() else own.new_zeros(series, 0, own.shape[-1]))

    def _lead_ranges(self) -> list[tuple[_LeadRange, slice]]:
        hour, near = self.system.shape.day // 24, self.system.near
        edges = [0, *(min(int(penalties.hours * hour), near) for penalties in _LEAD_RANGES)]
        ranges = zip(_LEAD_RANGES, edges, edges[1:], strict=False)
        return [(penalties, slice(first, stop)) for penalties, first, stop in ranges if first < stop]

    def _solve(self, penalties: _LeadRange, leads: slice, factors: PenaltyFactors) -> tuple[Tensor, Tensor]:
        """The common correction [feature, lead], and each series' own [series, feature, lead] for what that leaves."""
        moment, local = self.moment[..., leads], self.local_features
        penalty = torch.full(moment.shape[1:2], penalties.modulated, dtype=torch.float64)
        penalty[: self.coordinates] = penalties.coordinates
        common, own = torch.zeros_like(moment[0]), torch.zeros_like(moment)
        if factors.common < _OFF:
            gram = self.gram.sum(0)[:local, :local]
            common[:local] = solve_normal(gram, moment.sum(0)[:local], penalty[:local] * factors.common)
        own_penalty = penalty * penalties.own * factors.own[:, None]
        own_penalty[:, local:] = penalties.neighbours * factors.neighbours[:, None]
        used = (factors.own < _OFF) | (factors.neighbours < _OFF)
        if used.any():
            size = len(penalty) if (factors.neighbours < _OFF).any() else local
            rest = (moment - self.gram @ common)[used, :size]
            own[used, :size] = solve_normal(self.gram[used, :size, :size], rest, own_penalty[used, :size])
        return common, own

    @staticmethod
    def _normal_equations(features: Tensor, target: Tensor, weight: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
        limits = -LARGEST_FITTED_DEVIATION, LARGEST_FITTED_DEVIATION
        features, target = features.clamp(*limits), target.nan_to_num().clamp(*limits)
        if pooled:
            features, target, weight = (values.flatten(0, 1)[None] for values in (features, target, weight))
        weighted = (features * weight[..., None]).mT
        return weighted @ features, weighted @ target


def damping_by_lead(system: LinearSystem, far_damping: float) -> Tensor:
    """[lead]: falls from 1 at the origin towards `far_damping`, because slow modes are the least well estimated."""
    days = torch.arange(system.shape.horizon) / system.shape.day
    return far_damping + (1 - far_damping) * torch.exp(-days / _DAMPING_DAYS)


def choose_far_damping(system: LinearSystem, validation: CorrectionExamples) -> float:
    def error(damping: float) -> float:
        missed = validation.target - validation.transient * damping_by_lead(system, damping)
        margin = _FAR_DAMPING_MARGIN * least_improvement(validation) if damping < 1 else 0
        return float((missed.abs() * validation.amplitude).nansum()) * (1 + margin)

    return min(_FAR_DAMPINGS, key=error)


def least_improvement(validation: CorrectionExamples) -> float:
    """The share by which error must fall to count as more than luck. It shrinks as validation grows."""
    series, origins = validation.features.shape[:2]
    return _CHANCE_DIFFERENCE / (series**0.5 * origins * validation.hours_per_origin / 24) ** 0.5
