"""Fits the linear corrections to the transient operator, with validation choosing how far to trust each."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import Windows
from koopcast.operators.ridge import solve_normal
from koopcast.predictors.forced_koopman import ForcedKoopmanPredictor, Split

OFF = math.inf


class _Band(NamedTuple):
    """Ridge penalties for the leads up to `hours`, counted in hourly windows."""

    hours: float
    coordinates: float
    modulated: float
    own: float  # a multiple of the two above
    neighbours: float


_NEAR_BANDS = (_Band(6, 100, 1e3, 10, 1e3), _Band(24, 1e3, 1e4, 30, 1e3), _Band(72, 1e4, 1e5, 100, 1e4))


class Strengths(NamedTuple):
    """Multiples of a band's penalties."""

    common: float = OFF
    own: float = OFF
    neighbours: float = OFF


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
    features = torch.cat([predictor.state(split, few).features() for few in chunks], dim=1)
    matrix = predictor.transient.matrix(windows.series)[..., : windows.horizon]
    actual = (windows.panel.load - split.response[:, : windows.panel.steps]) / split.amplitude[:, : windows.panel.steps]
    steps = float(windows.origins[-1] - windows.origins[0] + 1)
    return Examples(
        features,
        features[..., : matrix.shape[1]] @ matrix,
        windows.gather(actual, 0, windows.horizon, fill=torch.nan),
        windows.gather(split.amplitude, 0, windows.horizon),
        steps / len(windows.origins) * 24 / windows.panel.day,
    )


class CorrectionSolver:
    """Ridge regression of what the transient operator misses: for the panel, then for each series."""

    def __init__(self, predictor: ForcedKoopmanPredictor, train: Examples, lasting_gain: float, own: bool):
        self.predictor, self.own = predictor, own
        self.coordinates = predictor.transient.basis.shape[1]
        self.local = train.features.shape[-1] - predictor.neighbour_modes.shape[1] * predictor.neighbour_basis.shape[1]
        predictor.gain = gain_by_lead(predictor, lasting_gain)
        missed = train.target - train.transient * predictor.gain[: predictor.near]

        # Windows that the operator misses badly count less, as they would under absolute error.
        size = missed[..., : predictor.shape.day].abs().nanmean(-1)
        weight = (1 / size.clamp(min=0.5 * size.nanmean().clamp(min=1e-6))).nan_to_num()
        weight *= train.hours_each / weight.mean().clamp(min=1e-9)
        self.gram, self.moment = self._normal_equations(train.features, missed, weight, pooled=not own)

    def choose(self, validation: Examples) -> list[Strengths]:
        """Tries one strength at a time. A freer fit must beat the simpler one by a margin."""
        missed = validation.target - validation.transient * self.predictor.gain
        features, margin = validation.features, 1 - least_gain(validation)

        def error(forecast: Tensor, leads: slice) -> float:
            return float(((missed[..., leads] - forecast).abs() * validation.amplitude[..., leads]).nansum())

        trials: list[tuple[str, tuple[float, ...]]] = [("common", (20, 2, 0.4))]
        if self.own:
            trials.append(("own", (5, 1, 0.2)))
            if self.local < features.shape[-1]:
                trials.append(("neighbours", (10, 1.5, 0.3)))
        chosen = []
        for band, leads in self._bands():
            best, lowest = Strengths(), error(torch.zeros(()), leads)
            for name, values in trials:
                scored = []
                for value in values:
                    strengths = best._replace(**{name: value})
                    common, own = self._near(band, leads, strengths)
                    scored.append((error(features @ (common + own), leads), strengths))
                if min(scored)[0] < lowest * margin:
                    lowest, best = min(scored)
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
        penalty *= band.own * strengths.own
        penalty[local:] = band.neighbours * strengths.neighbours
        if (free := penalty < OFF).any():
            rest = (moment - self.gram @ common)[:, free]
            own[:, free] = solve_normal(self.gram[:, free][..., free], rest, penalty[free])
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
