import pytest
import torch

from koopcast.models.forced_koopman.blends import blends, log_prior
from koopcast.models.forced_koopman.members import members_of
from koopcast.uncertainty.mix import Mix
from koopcast.uncertainty.recent_errors import ErrorBatch, knot_position
from koopcast.uncertainty.tracked_bands import TrackedBands

MEMBERS = members_of(has_hourly=False)
LEADS = torch.arange(48.0)
A_DAY = ErrorBatch(LEADS, torch.zeros(48), knot_position(torch.arange(49.0)).diff(), torch.ones(48), elapsed_days=1)


def errors(*size, seed):
    return torch.randn(*size, generator=torch.Generator().manual_seed(seed))


def test_independent_errors_are_weighed_by_their_inverse_variance():
    mix = Mix(1, blends(MEMBERS), torch.zeros_like(log_prior(MEMBERS, False, False)))
    for day in range(90):
        mix.learn(A_DAY, errors(1, 48, 5, seed=day) * torch.tensor([1, 2, 2, 20, 20]))
    assert mix(LEADS)[0, 20].tolist() == pytest.approx([4 / 6, 1 / 6, 1 / 6, 0, 0], abs=0.09)  # blends step by 1/8


@pytest.mark.parametrize("wrong", range(3))
def test_a_forecast_that_goes_wrong_loses_its_weight_within_days_in_that_series_alone(wrong):
    mix, sizes = Mix(3, blends(MEMBERS), log_prior(MEMBERS, False, False)), torch.tensor([1.0, 1, 1, 3, 3])
    for day in range(60):
        mix.learn(A_DAY, errors(3, 48, 5, seed=day) * sizes)
    assert mix(LEADS)[..., wrong].min() > 0.2
    for day in range(4):
        faulty = errors(3, 48, 5, seed=100 + day) * sizes
        faulty[0, :, wrong] += 10
        mix.learn(A_DAY, faulty)
    weights = mix(LEADS)[..., wrong].mean(1)
    assert weights[0] < 0.13 and weights[1:].min() > 0.2


def test_weights_differ_by_lead():
    mix = Mix(1, blends(MEMBERS), log_prior(MEMBERS, False, False))
    sizes = torch.where(LEADS[:, None] < 8, torch.tensor([1, 3, 3, 9, 9]), torch.tensor([3, 1, 3, 9, 9]))
    for day in range(30):
        mix.learn(A_DAY, errors(1, 48, 5, seed=day) * sizes)
    assert mix(LEADS)[0, [0, 47]].argmax(-1).tolist() == [0, 1]


@pytest.mark.parametrize("wrong_by", [0.3, 1, 4])
def test_the_band_comes_to_the_factor_that_holds_four_fifths(wrong_by):
    bands = TrackedBands(20)
    assert torch.allclose(bands(LEADS), torch.tensor(1.0), atol=0.02)
    for day in range(60):
        sizes = wrong_by * errors(20, 48, seed=day).abs() / 1.2816  # the normal distribution's 90% point
        bands.learn(A_DAY, sizes.masked_fill(errors(20, 48, seed=99 + day) > 1, torch.nan))
    assert float(bands(LEADS).mean()) == pytest.approx(wrong_by, rel=0.12)
