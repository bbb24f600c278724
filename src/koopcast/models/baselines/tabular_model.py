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

_LEAST_ORIGINS = 8  # for training, and for validation
_LEAST_FEATURE_SCALE = 0.02  # so that standardising does not blow up a nearly constant feature
_HIDDEN_WEIGHT_SCALE = 0.6  # the ELM's random weights give each hidden unit an input of about this standard deviation

# A window is used if its number of measured leads is at least this share of this quantile over all windows.
_LEAST_MEASURED_SHARE = 0.9
_MEASURED_QUANTILE = 0.3


class TabularModel(Model):
    """Fits a `TabularPredictor`. Validation chooses one of `penalties`, and the final solve keeps that choice."""

    predictor: TabularPredictor
    penalty: float
    penalties: tuple[float, ...] = (10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003)

    def __init__(self, examples: int) -> None:
        super().__init__()
        self.examples = whole_number(examples, "model.examples", least=16)

    def weights(self, features: Tensor, targets: Tensor, penalties: Iterable[float]) -> list[Tensor]:
        """The ridge regression weights [column, lead] for each of `penalties`, which are given per example."""
        columns = self.predictor.expanded(features)
        gram, moment = columns.T @ columns, columns.T @ targets
        return [solve_normal(gram, moment, penalty * len(columns)) for penalty in penalties]

    def start(self, data: WindowDataModule) -> None:
        super().start(data)
        origins = self._origin_count(data)
        self.solve(data.training_windows(origins), data.validation_windows(max(origins // 4, _LEAST_ORIGINS)))

    def finish(self, data: WindowDataModule) -> None:
        self.solve(data.training_windows(self._origin_count(data), data.panel))

    @torch.no_grad()
    def solve(self, train: Windows, validation: Windows | None = None) -> None:
        """Sets the predictor's weights. The penalty is chosen on `validation` if given, and is otherwise reused."""
        predictor = self.predictor
        features, targets = self._table(train)
        # Unknown targets become zero below. Windows that the span's end cuts short would therefore teach that far
        # leads are zero, so only the most complete windows are used.
        measured_leads = (~targets.isnan()).sum(1)
        kept = measured_leads >= measured_leads.float().quantile(_MEASURED_QUANTILE) * _LEAST_MEASURED_SHARE
        predictor.centre = features.mean(0)
        predictor.scale = features.std(0).nan_to_num().clamp(min=_LEAST_FEATURE_SCALE)
        features, targets = predictor.standardised(features[kept]), targets[kept].nan_to_num()
        if validation is None:
            [weights] = self.weights(features, targets, [self.penalty])
        else:
            trials = self.weights(features, targets, self.penalties)
            features, targets = self._table(validation)
            columns = predictor.expanded(predictor.standardised(features))
            errors = torch.stack(
                [masked_mean((columns @ trial - targets.nan_to_num()).abs(), targets) for trial in trials]
            )
            self.penalty, weights = self.penalties[errors.argmin()], trials[errors.argmin()]
        predictor.weights = nn.Parameter(weights.contiguous())

    def _origin_count(self, data: WindowDataModule) -> int:
        return max(self.examples // data.shape.series, _LEAST_ORIGINS)

    def _table(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """The features [example, feature], and the load's departure from the usual day [example, lead]."""
        features, usual_day = self.predictor.features(windows)
        return features.flatten(0, 1), (windows.target() - usual_day).flatten(0, 1)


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
            inputs = features.shape[1]
            self.predictor.hidden = torch.randn(inputs + 1, self.hidden) * _HIDDEN_WEIGHT_SCALE / inputs**0.5
        return super().weights(features, targets, penalties)


class SVR(TabularModel):
    """scikit-learn's SVR has a single output, so a separate SVR is fitted for each leading SVD mode of the targets."""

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
        modes, mode_scales = leading_directions(targets, self.modes)
        mode_scales = (mode_scales / len(targets) ** 0.5).clamp(min=1e-9)
        solved = []
        for penalty in penalties:
            duals = torch.zeros(len(features) + 1, len(mode_scales))
            for mode, scores in enumerate((targets @ modes / mode_scales).T.numpy()):
                machine = svm.SVR(kernel="precomputed", C=1 / penalty, epsilon=self.epsilon).fit(kernel, scores)
                duals[0, mode] = machine.intercept_[0]
                duals[1 + machine.support_, mode] = torch.tensor(machine.dual_coef_[0]).float()
            solved.append(duals * mode_scales @ modes.T)
        return solved
