"""Kernel Koopman modes on a torus rotation, and PHATE on planted groups."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import phate as peer
import pytest
import torch
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from synthetic import QUICK, fitted, load_frame

import koopcast
from koopcast.operators.kernel_koopman import (
    KernelKoopman,
    evolution_matrix,
    evolve,
    reconstruct,
    residuals,
    split_noise,
)
from koopcast.operators.kernels import MarkovKernel, delay_distances, squared_distances
from koopcast.operators.phate import cluster, phate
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


def planted(sizes, noise=0.3):
    random = np.random.default_rng(0)
    return torch.tensor(
        np.concatenate([random.normal(size=300) + noise * random.normal(size=(size, 300)) for size in sizes])
    )


@pytest.mark.parametrize("count", [None, 3])
def test_planted_groups_are_found(count):
    assert cluster(phate(planted([20, 12, 8])), count) == [list(range(20)), list(range(20, 32)), list(range(32, 40))]


def test_phate_agrees_with_the_phate_package():
    position = np.linspace(0, 3, 80)[:, None]
    series = np.sin(np.linspace(0, 20, 200) + position) + 0.05 * np.random.default_rng(0).normal(size=(80, 200))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = peer.PHATE(n_components=3, verbose=0, random_state=0).fit_transform(series)
    assert spearmanr(pdist(phate(torch.tensor(series))), pdist(theirs)).statistic > 0.9


def test_awkward_panels():
    series = planted([6, 6])
    awkward = torch.cat([series, series[:1], torch.ones(1, 300), torch.zeros(1, 300)])
    points = phate(awkward)
    assert points.isfinite().all() and torch.equal(points[0], points[12]) and torch.equal(points[13], points[14])
    assert cluster(phate(series[5:7]), 10) == [[0], [1]]
    assert cluster(phate(torch.ones(4, 50))) == [[0, 1, 2, 3]]


def test_forecast_is_differentiable():
    frame = load_frame(days=21, series=2)
    result = fitted(frame, "kernel_koopman", horizon=2)._fitted()[0].chunks[0]
    predictor, windows = result.predictor.double(), result.windows(koopcast.read(frame))
    load = windows.panel.load.double()

    def forecast(latest, evolution):
        panel = replace(windows.panel, load=torch.cat([load[:, :-4], latest, load[:, -2:]], dim=1))
        return torch.func.functional_call(predictor, {"models.0.evolution": evolution}, replace(windows, panel=panel))

    inputs = [one.detach().clone().requires_grad_() for one in (load[:, -4:-2], predictor.models[0].evolution)]
    assert inputs[1].numel()
    assert torch.autograd.gradcheck(forecast, inputs, atol=1e-4, fast_mode=True)


def test_analyze_writes_clusters_modes_and_a_map(cli, tmp_path):
    frame = load_frame(days=42, series=6)
    frame.iloc[:, 3:] = np.roll(frame.iloc[:, 3:], 9, axis=0)
    frame.to_csv(tmp_path / "load.csv")
    pd.DataFrame({"series": list(frame), "latitude": range(40, 46), "longitude": range(6)}).to_csv(
        tmp_path / "places.csv", index=False
    )
    assert cli("analyze", "data.path=load.csv", "data.metadata=places.csv", "model=kernel_koopman", "out=o")[0] == 0
    assert pd.read_csv(tmp_path / "o/clusters.csv")["cluster"].tolist() == [1, 1, 1, 2, 2, 2]
    strongest = pd.read_csv(tmp_path / "o/modes.csv").iloc[0]
    assert (strongest["period_hours"], strongest["amplitude"]) == pytest.approx((24, 24), rel=0.06)
    assert '"Longitude"' in (tmp_path / "o/report.html").read_text()


def test_the_tavasoli_experiment_sweeps(cli, tmp_path):
    load_frame(days=60, series=3).to_csv(tmp_path / "load.csv")
    sweep = ["-m", "model.delays=100,200", "models=[kernel_koopman_published,lstm_tavasoli]", "horizon=1d"]
    assert cli("compare", "experiment=tavasoli", "data.path=load.csv", *sweep, "out=o", *QUICK)[0] == 0
    first, second = (pd.read_csv(tmp_path / f"o/{run}/leaderboard.csv", index_col="model")["wape"] for run in (0, 1))
    assert first["lstm_tavasoli"] == second["lstm_tavasoli"]
    assert first["kernel_koopman_published"] != second["kernel_koopman_published"]
