import pytest
import torch

from koopcast.operators.kernel_koopman import (
    KernelKoopman,
    evolution_matrix,
    evolve,
    reconstruct,
    residuals,
    split_noise,
)
from koopcast.operators.kernels import MarkovKernel, delay_distances, squared_distances
from koopcast.operators.ridge import ridge

FREQUENCIES = (0.2, 0.2 * 2**0.5 * 1.3)


def torus(steps, size=6, noise=0.0):
    angles = torch.arange(steps).double()[:, None] * torch.tensor(FREQUENCIES)
    generator = torch.Generator().manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(size, 4, generator=generator).double()).Q.T * size**0.5
    return torch.cat([angles.cos(), angles.sin()], 1) @ mixing + noise * torch.randn(steps, size, generator=generator)


@pytest.mark.parametrize("delays", [1, 2, 7, 16, 21])
def test_delay_distances_match_the_explicit_embedding(delays):
    left, right = torch.randn(30, 3).double(), torch.randn(40, 3).double()
    embedded = [signal.unfold(0, delays, 1).flatten(1) for signal in (left, right)]
    assert torch.allclose(delay_distances(left, right, delays), torch.cdist(*embedded).square() / delays)


def test_the_kernel_is_sparse_and_markov():
    distances = squared_distances(*[torus(200)] * 2)
    kernel = MarkovKernel(10)
    symmetric, weights = kernel.fit(distances)
    markov = kernel(distances)
    assert torch.allclose(markov, weights[:, None] * symmetric / weights)
    assert torch.equal(markov > 0, markov.T > 0)
    assert 10 <= (markov > 0).sum(1).min() <= (markov > 0).sum(1).max() < 30


@torch.no_grad()
@pytest.mark.parametrize("settings", [{}, {"unalias": True}, {"exact_limit": 480}])
def test_torus_frequencies_and_the_extension(settings):
    signal, koopman = torus(1100), KernelKoopman(60, count=9, basis=40, neighbours=200, **settings)
    values = koopman.fit(signal[:1000])
    assert sorted(koopman.frequencies[:2].tolist()) == pytest.approx(FREQUENCIES, abs=2e-3)
    assert (koopman.energies.diff() >= 0).all()
    assert residuals(values, 50)[:2].max() < 0.1
    assert torch.allclose(koopman(signal[:1000]), values, atol=1e-6)
    unseen = koopman(signal)[-100:, 0]
    assert torch.allclose(
        unseen, values[-1, 0] * torch.exp(1j * koopman.frequencies[0] * torch.arange(1, 101)), atol=0.2
    )
    assert (reconstruct(signal[:1000], values).sum(0) - signal[:1000]).std() < 0.1 * signal.std()


def test_residuals_flag_modes_of_noise():
    signal = torch.randn(700, 3, generator=torch.Generator().manual_seed(0))
    assert residuals(KernelKoopman(10, 10, 30, 100).fit(signal), 100).min() > 1


def test_evolution_never_grows():
    states = torus(200)[:, :4] * 1.01 ** torch.arange(200)[:, None]
    matrix = evolution_matrix(states)
    assert torch.linalg.eigvals(matrix).abs().max() == pytest.approx(1)
    assert torch.allclose(evolve(states[:1], matrix, 11)[0, -1], states[0] @ torch.linalg.matrix_power(matrix, 11))


def test_added_noise_shows_up_as_innovation():
    def sizes(noise):
        signal = torus(700, size=150, noise=noise)
        states = torch.view_as_real(KernelKoopman(40, 9, 30, 150).fit(signal[:600])).flatten(1)
        decoder = ridge(states, signal[39:600], 1e-6)
        missed = signal[600:] - evolve(states[-1:], evolution_matrix(states), 100)[0] @ decoder
        modal, innovation = split_noise(missed, decoder)
        assert (innovation @ decoder.T).abs().max() < 1e-4
        return float(modal.std()), float(innovation.std())

    (clean_modal, clean_innovation), (modal, innovation) = sizes(0), sizes(0.1)
    assert clean_innovation < 1e-3
    assert innovation == pytest.approx(0.1, rel=0.1)
    assert abs(modal - clean_modal) < 0.04
