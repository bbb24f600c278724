"""The DMD operators against known spectra, finite differences and PyDMD."""

import warnings

import numpy as np
import pydmd
import pytest
import torch

from koopcast import KoopcastError
from koopcast.operators.delay import DelayBasis, delay_embed
from koopcast.operators.dmd import ExactDMD
from koopcast.operators.optdmd import OptDMD
from koopcast.operators.tones import Tones

CONSTRAINTS = ["free", "stable", "imaginary"]
SOLVERS = [ExactDMD(4), *(OptDMD(4, constraint) for constraint in CONSTRAINTS)]


def snapshots(rates, steps=200, size=8, noise=0.0, seed=0):
    random = np.random.default_rng(seed)
    modes = random.normal(size=(len(rates), size)) + 1j * random.normal(size=(len(rates), size))
    clean = (np.exp(np.arange(steps)[:, None] * np.array(rates)) @ modes).real
    return torch.tensor(clean + noise * random.normal(size=clean.shape))


def rates_of(spectrum):
    rates = np.log(spectrum.eigenvalues.numpy())
    return rates[rates.imag >= 0]


@pytest.mark.parametrize("solver", [ExactDMD(5), OptDMD(5, "free"), OptDMD(5, "stable")])
def test_a_clean_spectrum_is_recovered_and_extrapolated(solver):
    rates = [-0.02, -0.01 + 0.3j, 0.9j]
    data = snapshots(rates, steps=150)
    spectrum = solver(data[:100])
    assert np.allclose(rates_of(spectrum), rates, atol=1e-7)
    assert torch.allclose(spectrum.at(torch.arange(150)), data, atol=1e-5)
    assert torch.allclose(data[:-1] @ spectrum.matrix().T, data[1:], atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_optdmd_escapes_the_bias_that_noise_gives_exact_dmd(seed):
    rates = np.array([0.25j, 0.7j])
    data = snapshots(rates, size=16, noise=0.4, seed=seed)
    errors = [np.abs(rates_of(solver(data)) - rates).max() for solver in (OptDMD(4, "free"), ExactDMD(4))]
    assert errors[0] < 1e-3 < 1e-2 < errors[1]


def test_constraints_hold_and_eigenvalues_pair_up():
    data = snapshots([0.005 + 0.3j, -0.01 + 0.8j], noise=0.05)
    free, stable, imaginary = (OptDMD(4, constraint)(data).eigenvalues for constraint in CONSTRAINTS)
    assert free.abs().max() == pytest.approx(np.exp(0.005), abs=1e-4)
    assert stable.abs().tolist() == pytest.approx([1, 1, np.exp(-0.01), np.exp(-0.01)], abs=1e-3)
    assert imaginary.abs().tolist() == pytest.approx([1] * 4)
    assert torch.equal(imaginary[::2], imaginary[1::2].conj())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_batch_equals_its_windows(solver):
    batch = torch.stack([snapshots([0.2j + 0.05j * seed, 0.9j], noise=0.1, seed=seed) for seed in range(4)])
    together = solver(batch.view(2, 2, 200, 8)).eigenvalues.flatten(0, 1)
    assert torch.allclose(together, torch.stack([solver(window).eigenvalues for window in batch]), atol=1e-8)


@pytest.mark.parametrize(
    "solver", [ExactDMD(2), *(OptDMD(2, kind, iterations=200, tolerance=0) for kind in CONSTRAINTS)]
)
def test_gradcheck(solver):
    def outputs(data):
        spectrum = solver(data)
        return spectrum.at(torch.tensor([3, 15])), spectrum.periods, spectrum.amplitudes

    data = snapshots([-0.02 + 0.6j], steps=12, size=3, noise=0.02).requires_grad_()
    assert torch.autograd.gradcheck(outputs, data, eps=1e-4, atol=1e-3, fast_mode=True)


def test_exact_dmd_matches_pydmd():
    data = snapshots([0.25j, -0.01 + 0.7j], noise=0.1)
    theirs = pydmd.DMD(svd_rank=4, exact=True).fit(data.numpy().T)
    ours = ExactDMD(4)(data)
    assert np.allclose(np.sort_complex(ours.eigenvalues.numpy()), np.sort_complex(theirs.eigs))
    assert np.allclose(ours.at(torch.arange(200)), theirs.reconstructed_data.real.T)


def test_optdmd_matches_pydmd():
    data = snapshots([0.25j, 0.7j], size=4, noise=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = pydmd.BOPDMD(svd_rank=4, eig_constraints={"imag", "conjugate_pairs"}).fit(
            data.numpy().T, np.arange(200)
        )
    ours = OptDMD(4)(data)
    assert np.allclose(np.sort(ours.eigenvalues.angle()), np.sort(theirs.eigs.imag), atol=1e-4)
    assert (ours.at(torch.arange(200)) - data).norm() <= 1.0001 * np.linalg.norm(
        theirs.reconstructed_data.T - data.numpy()
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_degenerate_input_lowers_the_rank_or_is_refused(solver):
    assert len(solver(snapshots([0.3j]).float()).eigenvalues) == 2
    constant = solver(torch.ones(50, 6))
    assert torch.allclose(constant.at(torch.arange(60)), torch.ones(60, 6), atol=1e-4)
    for seed in range(8):
        sparse = (torch.rand(80, generator=torch.Generator().manual_seed(seed)) < 0.03).double()
        sparse[30] = 1
        assert solver(delay_embed(sparse, 6)).at(torch.arange(75)).isfinite().all()
    for bad, message in ((torch.zeros(50, 6), "nothing to fit"), (torch.full((50, 6), torch.nan), "NaN")):
        with pytest.raises(KoopcastError, match=message):
            solver(bad)


def test_delay_basis_matches_numpy_and_is_differentiable():
    signal = snapshots([0.3j, 0.8j], steps=40, size=1, noise=0.1)[:, 0]
    basis = DelayBasis(10, 3).fit(signal)
    expected = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(signal.numpy(), 10))[2][:3]
    assert np.allclose(np.abs(expected @ basis.trajectories.detach().numpy()), np.eye(3), atol=1e-8)
    assert torch.autograd.gradcheck(
        lambda values, vectors: torch.func.functional_call(basis, {"trajectories": vectors}, values),
        (signal.requires_grad_(), basis.trajectories),
    )


def test_tones_finds_a_period_off_the_calendar_and_none_in_noise():
    noise = torch.randn(2, 1100, generator=torch.Generator().manual_seed(0)) * 0.5
    tone = torch.cos(torch.arange(1100) * 2 * torch.pi / 31.3 + 1)
    tones = Tones(2)
    tones.fit((noise + torch.stack([tone, 0 * tone]))[:, :1000], first_step=450_000, day=24)
    assert (tones(451_000, 100)[0] - tone[1000:]).abs().max() < 0.15
    assert not tones.frequencies[1].any()
