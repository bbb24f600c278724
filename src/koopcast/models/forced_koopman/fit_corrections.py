"""Fits the linear corrections to the transient operator, with validation choosing how far to trust each."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import Windows
from koopcast.models.forced_koopman.predictor import ForcedKoopmanPredictor, Split
from koopcast.operators.ridge import solve_normal

OFF = 1e9  # a multiple of a penalty that leaves nothing


class _Band(NamedTuple):
    """Ridge penalties for the leads up to `hours`, counted in hourly windows."""

    hours: float
    coordinates: float
    modulated: float
    own: float  # a multiple of the two above
    neighbours: float


_NEAR_BANDS = (_Band(6, 100, 1e3, 10, 1e3), _Band(24, 1e3, 1e4, 30, 1e3), _Band(72, 1e4, 1e5, 100, 1e4))


class Strengths(NamedTuple):
    """Multiples of a band's penalties: one for the common correction, and two for each series."""

    common: float
    own: Tensor
    neighbours: Tensor

    def changed(self, name: str, values: Tensor) -> "Strengths":
        return self._replace(own=values) if name == "own" else self._replace(neighbours=values)


@dataclass
class Choices:
    lasting_gain: float = 1.0
    near: list[Strengths] = field(default_factory=list)


class Examples(NamedTuple):
    features: Tensor  # [series, origin, feature]
    transient: Tensor  # the operator's own forecast
    target: Tensor  # NaN where unknown
    amplitude: Tensor
    hours_each: float


def examples(predictor: ForcedKoopmanPredictor, split: Split, windows: Windows) -> Examples:
    chunks = windows.split(predictor.origins_at_once(windows))
    states = [predictor.state(split, few) for few in chunks]
    features = torch.cat([state.features() for state in states], dim=1)
    shift = torch.cat([state.shift for state in states], dim=1)[..., torch.arange(windows.horizon) % windows.panel.day]
    matrix = predictor.transient.matrix()[..., : windows.horizon]
    actual = (windows.panel.load - split.response[:, : windows.panel.steps]) / split.amplitude[:, : windows.panel.steps]
    steps = float(windows.origins[-1] - windows.origins[0] + 1)
    return Examples(
        features,
        features[..., : matrix.shape[1]] @ matrix,
        windows.gather(actual, 0, windows.horizon, fill=torch.nan) - shift,
        windows.gather(split.amplitude, 0, windows.horizon),
        steps / len(windows.origins) * 24 / windows.panel.day,
    )


class CorrectionSolver:
    """Ridge regression of what the transient operator misses: for the panel, then for each series."""

    def __init__(self, predictor: ForcedKoopmanPredictor, train: Examples, lasting_gain: float, own: bool):
        self.predictor, self.own = predictor, own
        self.coordinates = predictor.transient.basis.shape[1]
        self.local = train.features.shape[-1] - predictor.neighbour_rows.shape[1] * predictor.neighbour_basis.shape[1]
        predictor.gain = gain_by_lead(predictor, lasting_gain)
        missed = train.target - train.transient * predictor.gain[: predictor.near]

        # Windows that the operator misses badly count less, as they would under absolute error.
        size = missed[..., : predictor.shape.day].abs().nanmean(-1)
        weight = (1 / size.clamp(min=0.5 * size.nanmean().clamp(min=1e-6))).nan_to_num()
        weight *= train.hours_each / weight.mean().clamp(min=1e-9)
        self.gram, self.moment = self._normal_equations(train.features, missed, weight, pooled=not own)

    def choose(self, validation: Examples) -> list[Strengths]:
        """Settles one strength at a time. A freer fit must beat the simplest by a margin."""
        missed = validation.target - validation.transient * self.predictor.gain
        features, margin = validation.features, least_gain(validation)
        off = torch.full((len(features),), OFF)

        def relative_errors(band: _Band, leads: slice, trials: list[Strengths]) -> Tensor:
            """[trial, series], against the first."""
            misses = (missed[..., leads] - features @ sum(self._near(band, leads, trial)) for trial in trials)
            errors = torch.stack([(miss.abs() * validation.amplitude[..., leads]).nansum((1, 2)) for miss in misses])
            return torch.cat([errors[:1] * (1 - margin), errors[1:]]) / errors[:1].clamp(min=1e-9)

        per_series: dict[str, tuple[float, ...]] = {"own": (OFF, 5, 1, 0.2)} if self.own else {}
        if self.local < features.shape[-1]:
            per_series["neighbours"] = (OFF, 10, 1.5, 0.3)
        chosen = []
        for band, leads in self._bands():
            trials = [Strengths(value, off, off) for value in (OFF, 20, 2, 0.4)]
            best = trials[relative_errors(band, leads, trials).mean(1).argmin()]
            for name, values in per_series.items():
                errors = relative_errors(band, leads, [best.changed(name, 0 * off + value) for value in values])
                # One series' validation is noisy, so the panel's has a say too.
                best = best.changed(name, torch.tensor(values)[(errors + errors.mean(1, keepdim=True)).argmin(0)])
            chosen.append(best)
        return chosen

    def apply(self, near: list[Strengths]) -> None:
        solved = [self._near(band, leads, one) for (band, leads), one in zip(self._bands(), near, strict=True)]
        common, own = (torch.cat(parts, dim=-1) for parts in zip(*solved, strict=True))
        series = self.predictor.shape.series
        self.predictor.common_correction = nn.Parameter(common[: self.local if common.any() else 0].contiguous())
        self.predictor.own_correction = nn.Parameter(own if own.any() else own.new_zeros(series, 0, own.shape[-1]))

    def _bands(self) -> list[tuple[_Band, slice]]:
        hour, near = self.predictor.shape.day // 24, self.predictor.near
        edges = [0, *(min(int(band.hours * hour), near) for band in _NEAR_BANDS)]
        bands = zip(_NEAR_BANDS, edges, edges[1:], strict=False)
        return [(band, slice(first, stop)) for band, first, stop in bands if first < stop]

    def _near(self, band: _Band, leads: slice, strengths: Strengths) -> tuple[Tensor, Tensor]:
        moment, local = self.moment[..., leads], self.local
        penalty = torch.full(moment.shape[1:2], band.modulated, dtype=torch.float64)
        penalty[: self.coordinates] = band.coordinates
        common, own = torch.zeros_like(moment[0]), torch.zeros_like(moment)
        if strengths.common < OFF:
            gram = self.gram.sum(0)[:local, :local]
            common[:local] = solve_normal(gram, moment.sum(0)[:local], penalty[:local] * strengths.common)
        own_penalty = penalty * band.own * strengths.own[:, None]
        own_penalty[:, local:] = band.neighbours * strengths.neighbours[:, None]
        used = (strengths.own < OFF) | (strengths.neighbours < OFF)
        if used.any():
            size = len(penalty) if (strengths.neighbours < OFF).any() else local
            rest = (moment - self.gram @ common)[used, :size]
            own[used, :size] = solve_normal(self.gram[used, :size, :size], rest, own_penalty[used, :size])
        return common, own

    @staticmethod
    def _normal_equations(features: Tensor, target: Tensor, weight: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
        features, target = features.clamp(-10, 10), target.nan_to_num().clamp(-10, 10)
        if pooled:
            features, target, weight = (values.flatten(0, 1)[None] for values in (features, target, weight))
        weighted = (features * weight[..., None]).mT
        return weighted @ features, weighted @ target


def gain_by_lead(predictor: ForcedKoopmanPredictor, lasting_gain: float) -> Tensor:
    """From 1 at the origin to `lasting_gain`: slow modes are the least well estimated."""
    days = torch.arange(predictor.shape.horizon) / predictor.shape.day
    return lasting_gain + (1 - lasting_gain) * torch.exp(-days / 4)


def choose_lasting_gain(predictor: ForcedKoopmanPredictor, validation: Examples) -> float:
    def error(gain: float) -> float:
        missed = validation.target - validation.transient * gain_by_lead(predictor, gain)
        return float((missed.abs() * validation.amplitude).nansum()) * (1 + 4 * least_gain(validation) * (gain < 1))

    return min((1.0, 0.75, 0.5), key=error)


def least_gain(validation: Examples) -> float:
    """The share by which error must fall to count as more than luck. It shrinks as validation grows."""
    series, origins = validation.features.shape[:2]
    return 0.02 / (series**0.5 * origins * validation.hours_each / 24) ** 0.5
