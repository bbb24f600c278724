"""The linear, ELM and SVR models. Each has a closed-form or convex solve, so Lightning has nothing to refine."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from koopcast.data.panel import Windows
from koopcast.errors import real_number, whole_number
from koopcast.models.baselines.tabular_predictor import ELMPredictor, LinearPredictor, SVRPredictor, TabularPredictor
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model, masked_mean
from koopcast.operators.delay import leading_directions
from koopcast.operators.ridge import solve_normal


class TabularModel(Model):
    """Validation chooses among `penalties`; the final solve keeps that choice."""

    predictor: TabularPredictor
    penalty: float
    penalties: tuple[float, ...] = (10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003)

    def __init__(self, examples: int) -> None:
        super().__init__()
        self.examples = whole_number(examples, "model.examples", least=16)

    def weights(self, features: Tensor, targets: Tensor, penalties: Iterable[float]) -> list[Tensor]:
        """Ridge regression, once for each penalty per example."""
        columns = self.predictor.expanded(features)
        gram, moment = columns.T @ columns, columns.T @ targets
        return [solve_normal(gram, moment, penalty * len(columns)) for penalty in penalties]

    def start(self, data: WindowDataModule) -> None:
        super().start(data)
        origins = max(self.examples // data.shape.series, 8)
        self.solve(data.training_windows(origins), data.validation_windows(max(origins // 4, 8)))

    def finish(self, data: WindowDataModule) -> None:
        self.solve(data.training_windows(max(self.examples // data.shape.series, 8), data.panel))

    @torch.no_grad()
    def solve(self, train: Windows, validation: Windows | None = None) -> None:
        predictor = self.predictor
        features, targets = self._table(train)
        measured = ~targets.isnan()
        # Windows cut short by the span's end would teach that far leads are zero, so only the fullest count.
        kept = measured.sum(1) >= measured.sum(1).float().quantile(0.3) * 0.9
        predictor.centre, predictor.scale = features.mean(0), features.std(0).nan_to_num().clamp(min=0.02)
        features, targets = predictor.standardised(features[kept]), targets[kept].nan_to_num()
        if validation is None:
            [weights] = self.weights(features, targets, [self.penalty])
        else:
            trials = self.weights(features, targets, self.penalties)
            features, targets = self._table(validation)
            columns = predictor.expanded(predictor.standardised(features))
            errors = torch.stack([masked_mean((columns @ one - targets.nan_to_num()).abs(), targets) for one in trials])
            self.penalty, weights = self.penalties[errors.argmin()], trials[errors.argmin()]
        predictor.weights = nn.Parameter(weights.contiguous())

    def _table(self, windows: Windows) -> tuple[Tensor, Tensor]:
        features, anchor = self.predictor.features(windows)
        return features.flatten(0, 1), (windows.target() - anchor).flatten(0, 1)


class Linear(TabularModel):
    def build(self, data: WindowDataModule) -> TabularPredictor:
        return LinearPredictor(data.shape)


class ELM(TabularModel):
    predictor: ELMPredictor

    def __init__(self, examples: int, hidden: int) -> None:
        super().__init__(examples)
        self.hidden = whole_number(hidden, "model.hidden")

    def build(self, data: WindowDataModule) -> TabularPredictor:
        return ELMPredictor(data.shape, self.hidden)

    def weights(self, features: Tensor, targets: Tensor, penalties: Iterable[float]) -> list[Tensor]:
        if not len(self.predictor.hidden):
            self.predictor.hidden = torch.randn(features.shape[1] + 1, self.hidden) * 0.6 / features.shape[1] ** 0.5
        return super().weights(features, targets, penalties)


class SVR(TabularModel):
    """scikit-learn's SVR has one output, so there is one for each leading SVD mode of the horizon."""

    predictor: SVRPredictor
    penalties = (3, 0.7, 0.15)  # 1 / C

    def __init__(self, examples: int, gamma: float, epsilon: float, modes: int) -> None:
        super().__init__(examples)
        self.gamma = real_number(gamma, "model.gamma", positive=True)
        self.epsilon, self.modes = real_number(epsilon, "model.epsilon"), whole_number(modes, "model.modes")

    def build(self, data: WindowDataModule) -> TabularPredictor:
        return SVRPredictor(data.shape, self.gamma)

    def weights(self, features: Tensor, targets: Tensor, penalties: Iterable[float]) -> list[Tensor]:
        from sklearn import svm

        self.predictor.support = features
        kernel = self.predictor.expanded(features)[:, 1:].double().numpy()
        modes, sizes = leading_directions(targets, self.modes)
        sizes = (sizes / len(targets) ** 0.5).clamp(min=1e-9)
        solved = []
        for penalty in penalties:
            duals = torch.zeros(len(features) + 1, len(sizes))
            for at, scores in enumerate((targets @ modes / sizes).T.numpy()):
                machine = svm.SVR(kernel="precomputed", C=1 / penalty, epsilon=self.epsilon).fit(kernel, scores)
                duals[0, at], duals[1 + machine.support_, at] = (
                    machine.intercept_[0],
                    torch.tensor(machine.dual_coef_[0]).float(),
                )
            solved.append(duals * sizes @ modes.T)
        return solved
