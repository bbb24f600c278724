"""A multitask Matern-3/2 Gaussian process for the forcing."""

import math

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator, LowRankRootLinearOperator
from torch import Tensor, nn

from koopcast.errors import KoopcastError, one_of, true_or_false, whole_number
from koopcast.forcing.linear import LEAST_VALIDATION_GAIN, KickExamples, LinearForcing, validation_error

_HIDDEN_NOISE = 1e6  # the noise variance given to an example that a gap hides, so that the example has no influence
_FIRST_SIGNAL_VARIANCE = 0.3  # of each task, before training
_ROTATION_SCALE = 0.3  # radians of rotation for each unit of the `rotation` parameter

# The factors on the noise variance that validation chooses from.
_GP_SWITCHED_OFF = 1e6  # with this much noise, the GP adds almost nothing to the linear mean
_NOISE_FACTORS = (_GP_SWITCHED_OFF, 30.0, 5.0, 1.0)


class GPForcing(LinearForcing):
    """kick = linear mean + latent tasks @ mixing. The tasks are independent GPs that share one kernel.

    Any coregionalised GP with correlated noise has this form, since two covariance matrices can be made
    diagonal together. So correlated tasks cost one small Cholesky factor each, never one of the joint size.
    With `tasks="independent"` the mixing is diagonal.

    The GP is exact up to `exact_limit` examples. With more examples, `approximation` decides: "recent" keeps the latest
    `exact_limit` of them, "inducing" summarises all of them by that many inducing points (Titsias, 2009), and "none"
    raises an error.
    """

    def __init__(
        self,
        series: int,
        inputs: int,
        modes: int,
        covariate_inputs: int,
        tasks: str,
        exact_limit: int,
        approximation: str,
        linear_mean: bool,
        validate_noise: bool,
    ) -> None:
        super().__init__(series, inputs, modes, covariate_inputs, true_or_false(linear_mean, "forcing.linear_mean"))
        self.correlated = one_of(tasks, "forcing.tasks", ("correlated", "independent")) == "correlated"
        self.approximation = one_of(approximation, "forcing.approximation", ("inducing", "recent", "none"))
        self.exact_limit = whole_number(exact_limit, "forcing.exact_limit")
        self.validate_noise = true_or_false(validate_noise, "forcing.validate_noise")
        task_shape = torch.Size([series, modes])
        self.kernel = gpytorch.kernels.MaternKernel(nu=1.5, batch_shape=torch.Size([series])).double()
        self.kernel.lengthscale = math.sqrt(inputs)
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=task_shape).double()
        self.log_signal = nn.Parameter(torch.full(task_shape, math.log(_FIRST_SIGNAL_VARIANCE), dtype=torch.float64))
        self.rotation = nn.Parameter(torch.zeros(series, modes, modes, dtype=torch.float64))
        self.scales: Tensor = nn.Buffer(torch.eye(modes, dtype=torch.float64).repeat(series, 1, 1))
        self.noise_factor: Tensor = nn.Buffer(torch.ones((), dtype=torch.float64))
        # The posterior is held here, not in GPyTorch's caches, so that it is saved with the model.
        for name in ("points", "projection", "energies", "moments"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    points: Tensor  # [series, point, input]
    projection: Tensor  # [series, point, feature]: maps kernel values to features that are orthogonal over the examples
    energies: Tensor  # [series, feature]: each feature's sum of squares over the examples
    moments: Tensor  # [series, feature, task]: each feature's inner product with each task

    def forward(self, inputs: Tensor, trust: float = 1.0) -> Tensor:
        latent = self._features(inputs) @ (self._gains() * self.moments)
        return super().forward(inputs) + (trust * latent @ self._mixing()).to(inputs.dtype)

    def sample(self, inputs: Tensor, noise: Tensor, trust: float = 1.0) -> Tensor:
        mean, variance = self._latent(inputs)
        return super().forward(inputs) + ((trust * mean + variance.sqrt() * noise) @ self._mixing()).to(inputs.dtype)

    @torch.no_grad()
    def start(self, train: KickExamples, validation: KickExamples) -> None:
        super().start(train, validation)
        root = self.noise_root.double()
        self.scales = root if self.correlated else torch.diag_embed(root.norm(dim=1))
        self.condition(train)

    @torch.no_grad()
    def condition(self, examples: KickExamples) -> None:
        super().condition(examples)
        inputs, tasks, known, self.points = self._training_set(examples)
        whitening = self._whitening(self.points)
        features = self._covariance(inputs, self.points) @ whitening * known[..., None]
        energies, directions = torch.linalg.eigh(features.mT @ features)
        self.energies, self.projection = energies.clamp(min=0), (whitening @ directions).contiguous()
        self.moments = (features @ directions).mT @ tasks

    @torch.no_grad()
    def tune_noise(self, validation: KickExamples) -> None:
        """Scales the noise variance on a later block of time, because overlapping windows understate the noise."""

        def error(factor: float) -> float:
            self.noise_factor.fill_(factor)
            handicap = 1 + LEAST_VALIDATION_GAIN * (factor < _GP_SWITCHED_OFF)
            return validation_error(self(validation.inputs), validation) * handicap

        if self.validate_noise:
            self.noise_factor.fill_(min(_NOISE_FACTORS, key=error))

    def marginal_loss(self, examples: KickExamples) -> Tensor:
        """Minus the log marginal likelihood per kick and mode. With inducing points, it is the variational bound."""
        inputs, tasks, known, points = self._training_set(examples)
        signal = self.log_signal.exp()
        noise = self.likelihood.noise + _HIDDEN_NOISE * ~known[:, None]
        exact = points is inputs
        if exact:
            covariance = signal[..., None, None] * self._covariance(inputs, inputs)[:, None] + torch.diag_embed(noise)
            trace_penalty = torch.zeros_like(signal)
        else:
            features = self._covariance(inputs, points) @ self._whitening(points)
            root = signal.sqrt()[..., None, None] * features[:, None]
            covariance = LowRankRootLinearOperator(root) + DiagLinearOperator(noise)
            # Titsias's penalty for the variance that the inducing points do not explain.
            trace_penalty = 0.5 * signal * ((1 - features.square().sum(-1))[:, None] / noise).sum(-1)
        # Cholesky at any size: GPyTorch would otherwise turn to iterative solves above 800 points.
        with gpytorch.settings.max_cholesky_size(2**62):
            prior = gpytorch.distributions.MultivariateNormal(torch.zeros_like(tasks.mT), covariance)
            log_density = prior.log_prob(tasks.mT)
        # Hidden examples add this constant to minus the log density, so it is taken out again.
        hidden_constant = 0.5 * math.log(2 * math.pi * _HIDDEN_NOISE) * (~known).sum(1, keepdim=True)
        count = known.sum(1, keepdim=True).clamp(min=1)
        return ((trace_penalty - log_density - hidden_constant) / count + self._log_scales()).mean()

    def predictive_loss(self, examples: KickExamples) -> Tensor:
        """Minus the log predictive density per kick and mode."""
        mean, variance = self._latent(examples.inputs)
        losses = 0.5 * ((self._tasks(examples) - mean).square() / variance + (2 * math.pi * variance).log())
        losses = (losses + self._log_scales()[:, None]).mean(-1)
        return (losses * examples.known).sum() / examples.known.sum().clamp(min=1)

    def hyperparameters(self) -> dict[str, Tensor]:
        """The mean of each hyperparameter over the series and tasks, for logging."""
        values = {
            "lengthscale": self.kernel.lengthscale,
            "signal": self.log_signal.exp(),
            "noise": self.likelihood.noise,
        }
        return {name: value.detach().mean() for name, value in values.items()}

    def _training_set(self, examples: KickExamples) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The inputs, task values and `known` flags of the examples that are used, and the kernel's points.

        The points are the `inputs` tensor itself, unless inducing points are needed.
        """
        count = examples.inputs.shape[1]
        if count > self.exact_limit and self.approximation == "none":
            raise KoopcastError(
                f"The GP has {count} examples, and forcing.exact_limit is {self.exact_limit}. "
                "Raise it, shorten `history`, or set forcing.approximation=inducing."
            )
        if self.approximation == "recent":
            examples = KickExamples(*(values[:, -self.exact_limit :] for values in examples))
        inputs = points = examples.inputs.double()
        if inputs.shape[1] > self.exact_limit:
            points = inputs[:, torch.linspace(0, count - 1, self.exact_limit).long()]
        return inputs, self._tasks(examples), examples.known, points

    def _tasks(self, examples: KickExamples) -> Tensor:
        """The latent tasks' values [series, example, task]: the residuals with the mixing undone."""
        return torch.linalg.solve(self._mixing(), self.residuals(examples).double(), left=False)

    def _mixing(self) -> Tensor:
        """The matrix [series, task, mode] that turns the latent tasks into a kick."""
        if not self.correlated:
            return self.scales
        return torch.matrix_exp(_ROTATION_SCALE * (self.rotation - self.rotation.mT)) @ self.scales

    def _log_scales(self) -> Tensor:
        """[series, mode]: the logs of the diagonal of `scales`.

        The sum over modes is the mixing's log determinant. Adding it to the tasks' loss gives the kicks' loss.
        """
        return self.scales.diagonal(dim1=1, dim2=2).log()

    def _covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self.kernel.forward(left, right)

    def _whitening(self, points: Tensor) -> Tensor:
        """W such that W' K W is the identity, where K is the kernel matrix of `points`."""
        eye = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
        factor = torch.linalg.cholesky(self._covariance(points, points) + 1e-6 * eye)
        return torch.linalg.solve_triangular(factor.mT, eye, upper=True)

    def _features(self, inputs: Tensor) -> Tensor:
        return self._covariance(inputs.double(), self.points) @ self.projection

    def _gains(self) -> Tensor:
        """The factors [series, feature, task] that turn `moments` into the features' posterior mean weights."""
        signal = self.log_signal.exp()[:, None]
        return signal / (signal * self.energies[..., None] + self.likelihood.noise.mT * self.noise_factor)

    def _latent(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The tasks' predictive mean and variance. The variance includes the noise."""
        features, gains = self._features(inputs), self._gains()
        explained = features.square() @ (gains * self.energies[..., None])
        variance = self.log_signal.exp()[:, None] * (1 - explained).clamp(min=0) + self.likelihood.noise.mT
        return features @ (gains * self.moments), variance
