"""A multitask Matern-3/2 Gaussian process for the forcing."""

import math

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator, LowRankRootLinearOperator
from torch import Tensor, nn

from koopcast.errors import KoopcastError, one_of, true_or_false, whole_number
from koopcast.forcing.linear import KickExamples, LinearForcing, validation_error

_HIDDEN_NOISE = 1e6  # the variance of an example that a gap hides


class GPForcing(LinearForcing):
    """kick = linear mean + mixing x latent tasks. The tasks are independent GPs that share one kernel.

    Any coregionalised GP with correlated noise has this form, since two covariance matrices can be made
    diagonal together. So correlated tasks cost one small Cholesky factor each, never one of the joint size.
    With `tasks="independent"` the mixing is diagonal.

    It is exact up to `exact_limit` examples. Past that it keeps the most `recent` ones, or summarises all of
    them through that many `inducing` points (Titsias, 2009), as `approximation` says.
    """

    def __init__(
        self,
        series: int,
        inputs: int,
        modes: int,
        declared: int,
        tasks: str,
        exact_limit: int,
        approximation: str,
        linear_mean: bool,
        validate_noise: bool,
    ) -> None:
        super().__init__(series, inputs, modes, declared, true_or_false(linear_mean, "forcing.linear_mean"))
        self.correlated = one_of(tasks, "forcing.tasks", ("correlated", "independent")) == "correlated"
        self.approximation = one_of(approximation, "forcing.approximation", ("inducing", "recent", "none"))
        self.exact_limit = whole_number(exact_limit, "forcing.exact_limit")
        self.validate_noise = true_or_false(validate_noise, "forcing.validate_noise")
        each_task = torch.Size([series, modes])
        self.kernel = gpytorch.kernels.MaternKernel(nu=1.5, batch_shape=torch.Size([series])).double()
        self.kernel.lengthscale = math.sqrt(inputs)
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=each_task).double()
        self.log_signal = nn.Parameter(torch.full(each_task, math.log(0.3), dtype=torch.float64))
        self.rotation = nn.Parameter(torch.zeros(series, modes, modes, dtype=torch.float64))
        self.scales: Tensor = nn.Buffer(torch.eye(modes, dtype=torch.float64).repeat(series, 1, 1))
        self.noise_factor: Tensor = nn.Buffer(torch.ones((), dtype=torch.float64))
        # The posterior is held here, not in GPyTorch's caches, so that it is saved with the model.
        for name in ("points", "projection", "energies", "moments"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    points: Tensor  # [series, point, input]
    projection: Tensor  # kernel values at the points to features that are orthogonal over the examples
    energies: Tensor  # each feature's sum of squares
    moments: Tensor  # each feature's product with each task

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
        """Overlapping windows look less noisy than they are, so a later block of time sets the noise."""

        def error(factor: float) -> float:
            self.noise_factor.fill_(factor)
            return validation_error(self(validation.inputs), validation) * (1 + 0.01 * (factor < 1e6))

        if self.validate_noise:
            self.noise_factor.fill_(min((1e6, 30.0, 5.0, 1.0), key=error))

    def marginal_loss(self, examples: KickExamples) -> Tensor:
        """Minus the log marginal likelihood per kick and mode; its variational bound with inducing points."""
        inputs, tasks, known, points = self._training_set(examples)
        signal = self.log_signal.exp()
        noise = self.likelihood.noise + _HIDDEN_NOISE * ~known[:, None]
        exact = points is inputs
        if exact:
            covariance = signal[..., None, None] * self._covariance(inputs, inputs)[:, None] + torch.diag_embed(noise)
            lost = torch.zeros_like(signal)
        else:
            features = self._covariance(inputs, points) @ self._whitening(points)
            covariance = LowRankRootLinearOperator(
                signal.sqrt()[..., None, None] * features[:, None]
            ) + DiagLinearOperator(noise)
            lost = 0.5 * signal * ((1 - features.square().sum(-1))[:, None] / noise).sum(-1)
        # Cholesky at any size: GPyTorch would otherwise turn to iterative solves above 800 points.
        with gpytorch.settings.max_cholesky_size(2**62):
            density = gpytorch.distributions.MultivariateNormal(torch.zeros_like(tasks.mT), covariance).log_prob(
                tasks.mT
            )
        hidden = 0.5 * math.log(2 * math.pi * _HIDDEN_NOISE) * (~known).sum(1, keepdim=True)
        count = known.sum(1, keepdim=True).clamp(min=1)
        return ((lost - density - hidden) / count + self._log_scales()).mean()

    def predictive_loss(self, examples: KickExamples) -> Tensor:
        """Minus the log predictive density per kick and mode."""
        mean, variance = self._latent(examples.inputs)
        losses = 0.5 * ((self._tasks(examples) - mean).square() / variance + (2 * math.pi * variance).log())
        losses = (losses + self._log_scales()[:, None]).mean(-1)
        return (losses * examples.known).sum() / examples.known.sum().clamp(min=1)

    def hyperparameters(self) -> dict[str, Tensor]:
        values = {
            "lengthscale": self.kernel.lengthscale,
            "signal": self.log_signal.exp(),
            "noise": self.likelihood.noise,
        }
        return {name: value.detach().mean() for name, value in values.items()}

    def _training_set(self, examples: KickExamples) -> tuple[Tensor, Tensor, Tensor, Tensor]:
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
        return torch.linalg.solve(self._mixing(), self.residuals(examples).double(), left=False)

    def _mixing(self) -> Tensor:
        return (
            torch.matrix_exp(0.3 * (self.rotation - self.rotation.mT)) @ self.scales if self.correlated else self.scales
        )

    def _log_scales(self) -> Tensor:
        return self.scales.diagonal(dim1=1, dim2=2).log()

    def _covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self.kernel.forward(left, right)

    def _whitening(self, points: Tensor) -> Tensor:
        eye = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
        factor = torch.linalg.cholesky(self._covariance(points, points) + 1e-6 * eye)
        return torch.linalg.solve_triangular(factor.mT, eye, upper=True)

    def _features(self, inputs: Tensor) -> Tensor:
        return self._covariance(inputs.double(), self.points) @ self.projection

    def _gains(self) -> Tensor:
        """[series, feature, task]."""
        signal = self.log_signal.exp()[:, None]
        return signal / (signal * self.energies[..., None] + self.likelihood.noise.mT * self.noise_factor)

    def _latent(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The tasks' predictive mean and variance, with their noise."""
        features, gains = self._features(inputs), self._gains()
        explained = features.square() @ (gains * self.energies[..., None])
        variance = self.log_signal.exp()[:, None] * (1 - explained).clamp(min=0) + self.likelihood.noise.mT
        return features @ (gains * self.moments), variance
