import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from koopcast import KoopcastError
from koopcast.operators import DelayDMDc

LAGS = (1, 4)


def forced(seed, steps=60, response=(2.0, -1.0, 0.5), feedback=(0.5, 0.3)):
    """y = B u + z, where z follows its own delays. The controls are slow, as weather is."""
    random = np.random.default_rng(seed)
    controls = lfilter([0.3], [1, -0.95], random.normal(size=(steps, len(response))), axis=0)
    deviation = lfilter([1], [1, -feedback[0], 0, 0, -feedback[1]], random.normal(size=steps))
    return torch.tensor(controls @ response + deviation), torch.tensor(controls)


def delayed(values, lag):
    return np.concatenate([np.zeros_like(values[:lag]), values[:-lag]])


@pytest.mark.parametrize("seed", range(4))
def test_with_the_feedback_held_the_response_is_the_posterior_mean_under_generalised_least_squares(seed):
    (outputs, controls), random = forced(seed), np.random.default_rng(seed)
    penalty, prior, weights = (torch.tensor(random.uniform(0.5, 2, size)) for size in (3, 3, 60))
    operator = DelayDMDc(LAGS, passes=1, huber_limit=np.inf, feedback_penalty=1e14).double().requires_grad_(False)
    operator.usual_feedback.copy_(torch.tensor([0.5, 0.25]))
    system = operator(outputs, controls, penalty, prior, weights)

    whitening = np.eye(60) - 0.5 * np.eye(60, k=-1) - 0.25 * np.eye(60, k=-4)
    noise_precision = whitening.T @ np.diag(weights / system.noise**2) @ whitening
    precision = controls.numpy().T @ noise_precision @ controls.numpy() + np.diag(penalty)
    mean = np.linalg.solve(
        precision, controls.numpy().T @ noise_precision @ outputs.numpy() + (penalty * prior).numpy()
    )
    assert np.allclose(system.precision, precision) and np.allclose(system.response, mean, atol=1e-6)


def test_many_passes_reach_the_least_squares_optimum_that_scipy_finds():
    from scipy.optimize import least_squares

    outputs, controls = forced(0, steps=300)

    def errors(coefficients):
        deviation = outputs.numpy() - controls.numpy() @ coefficients[2:]
        return deviation - coefficients[0] * delayed(deviation, 1) - coefficients[1] * delayed(deviation, 4)

    system = DelayDMDc(LAGS, passes=40, huber_limit=np.inf).double()(outputs, controls)
    found = torch.cat([system.feedback, system.response]).detach()
    assert np.allclose(found, least_squares(errors, np.zeros(5), xtol=1e-12, ftol=1e-12).x, atol=1e-4)


def test_it_finds_a_known_system_despite_gaps_and_outliers_and_solves_each_window_of_a_batch_alone():
    outputs, controls = map(torch.stack, zip(*(forced(seed, steps=6000) for seed in range(2)), strict=True))
    outputs[1, 1000:1200], outputs[1, ::500] = torch.nan, 25
    operator = DelayDMDc(LAGS, passes=8).double().requires_grad_(False)
    system = operator(outputs, controls)
    assert np.allclose(system.response, [2, -1, 0.5], atol=0.15)
    assert np.allclose(system.feedback[0], [0.5, 0.3], atol=0.03)
    assert torch.allclose(operator(outputs[1], controls[1]).response, system.response[1])


def test_gradients_through_the_solve_agree_with_finite_differences():
    (outputs, controls), operator = forced(1, steps=24), DelayDMDc(LAGS, feedback_penalty=2.0).double()
    is_gap = torch.arange(24) == 9

    def solved(outputs, controls, penalty, prior, weights, *parameters):
        state = dict(zip(("usual_feedback", "log_feedback_penalty"), parameters, strict=True))
        arguments = outputs.masked_fill(is_gap, torch.nan), controls, penalty, prior, weights
        return tuple(torch.func.functional_call(operator, state, arguments))

    generator = torch.Generator().manual_seed(0)
    others = (0.1 + torch.rand(size, dtype=torch.float64, generator=generator) / 2 for size in (3, 3, 24, 2, 2))
    assert torch.autograd.gradcheck(solved, [one.requires_grad_() for one in (outputs, controls, *others)])


@pytest.mark.parametrize("arguments", [{"lags": []}, {"lags": [0]}, {"lags": [1], "passes": 0}])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(KoopcastError, match="must be positive"):
        DelayDMDc(**arguments)
