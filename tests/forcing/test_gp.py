"""The GP forcing against the dense textbook formulas."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from koopcast import KoopcastError
from koopcast.forcing.gp import GPForcing
from koopcast.forcing.linear import KickExamples


def examples(count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(1, count, 2, generator=generator).double()
    signal = torch.stack([(2 * inputs[..., 0]).cos(), (2 * inputs[..., 0]).cos() + inputs[..., 1].abs()], dim=-1)
    return KickExamples(
        inputs, signal + 0.1 * torch.randn(1, count, 2, generator=generator), torch.ones(1, count, dtype=torch.bool)
    )


def started(train, tasks="correlated", exact_limit=1000, approximation="none"):
    gp = GPForcing(1, 2, 2, 0, tasks, exact_limit, approximation, linear_mean=False, validate_noise=True)
    gp.start(train, train)
    return gp


def dense(gp, left, right):
    """The joint covariance of all tasks at all points, and the noise's."""
    distance = np.sqrt(3) * cdist(left[0], right[0]) / gp.kernel.lengthscale.item()
    mixing = gp._mixing()[0].numpy()
    signal, noise = (
        mixing.T @ np.diag(values.flatten()) @ mixing for values in (gp.log_signal.exp(), gp.likelihood.noise)
    )
    return np.kron((1 + distance) * np.exp(-distance), signal), np.kron(np.eye(*distance.shape), noise)


@torch.no_grad()
@pytest.mark.parametrize(("tasks", "count"), [("correlated", 40), ("independent", 40), ("correlated", 810)])
def test_likelihood_and_posterior_are_exact(tasks, count):
    train, new = examples(count), examples(1, seed=1)
    gp = started(train, tasks)
    gp.rotation[0, 0, 1], gp.log_signal[0, 1] = 1.5, 0.4
    gp.condition(train)
    covariance, kicks = sum(dense(gp, train.inputs, train.inputs)), train.kicks.flatten().numpy()
    assert gp.marginal_loss(train) == pytest.approx(
        -multivariate_normal(cov=covariance).logpdf(kicks) / len(kicks), rel=1e-5
    )

    cross = dense(gp, new.inputs, train.inputs)[0]
    assert np.allclose(gp(new.inputs).flatten(), cross @ np.linalg.solve(covariance, kicks), atol=1e-4)
    root = gp.sample(new.inputs.expand(1, 2, 2), torch.eye(2)[None])[0] - gp(new.inputs)[0]
    assert np.allclose(
        root.T @ root, sum(dense(gp, new.inputs, new.inputs)) - cross @ np.linalg.solve(covariance, cross.T), atol=1e-4
    )


@torch.no_grad()
def test_inducing_points_bound_the_likelihood_and_come_close():
    train, new = examples(300), examples(50, seed=1)
    exact, sparse = started(train), started(train, exact_limit=80, approximation="inducing")
    assert sparse.points.shape[1] == 80
    assert 0 < sparse.marginal_loss(train) - exact.marginal_loss(train) < 0.02
    assert (sparse(new.inputs) - exact(new.inputs)).abs().mean() < 0.02


def test_approximation_is_never_silent():
    with pytest.raises(KoopcastError, match=r"forcing\.approximation"):
        started(examples(30), exact_limit=20)


@torch.no_grad()
def test_hidden_examples_change_nothing():
    train = examples(40)
    hidden = KickExamples(
        train.inputs, torch.cat([train.kicks[:, :30], train.kicks[:, 30:] + 99], 1), torch.arange(40)[None] < 30
    )
    masked, short = started(hidden), started(KickExamples(*(values[:, :30] for values in train)))
    assert torch.allclose(masked(train.inputs), short(train.inputs), atol=1e-4)
    assert masked.marginal_loss(hidden) == pytest.approx(
        short.marginal_loss(KickExamples(*(one[:, :30] for one in train))).item(), abs=1e-4
    )


def test_training_learns_a_nonlinear_forcing_and_validation_keeps_it():
    train, validation = examples(150), examples(100, seed=1)
    gp = started(train)
    optimizer = torch.optim.Adam(gp.parameters(), 0.2)
    for _ in range(40):
        optimizer.zero_grad()
        gp.marginal_loss(train).backward()
        optimizer.step()
    gp.condition(train)
    gp.tune_noise(validation)
    assert (gp(validation.inputs) - validation.kicks).abs().mean() < 0.15
