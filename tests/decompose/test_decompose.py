import runpy

import numba
import numpy as np
import pytest
from numba.core import caching
from scipy.interpolate import CubicSpline
from synthetic import load_frame

from koopcast.decompose import sifting
from koopcast.decompose.entropy import sample_entropy
from koopcast.decompose.iceemdan import iceemdan
from koopcast.decompose.mic import mic
from koopcast.decompose.parts import complex_modes, decompose
from koopcast.decompose.sifting import _add_half_envelope

TIME = np.arange(1000)


def test_the_envelope_is_scipys_natural_spline():
    signal, peaks, half = np.zeros(40), np.array([3, 9, 20, 24, 35]), np.zeros(40)
    signal[peaks] = [1, 3, 2, 5, 4]
    _add_half_envelope(signal, peaks, 1.0, half, np.empty((4, 50)))
    spline = CubicSpline([-9, -3, *peaks, 43, 54], [3, 1, *signal[peaks], 4, 5], bc_type="natural")
    assert np.allclose(2 * half, spline(np.arange(40)))


def test_iceemdan_separates_a_burst_from_a_tone():
    tone, burst = np.sin(2 * np.pi * 0.065 * TIME), np.sin(2 * np.pi * 0.255 * TIME) * ((TIME > 500) & (TIME < 750))
    modes = iceemdan(tone + burst + TIME / 300)
    assert np.corrcoef(modes[0], burst)[0, 1] > 0.97
    assert max(np.corrcoef(mode, tone)[0, 1] for mode in modes[1:3]) > 0.95
    assert np.corrcoef(modes[-1], TIME)[0, 1] > 0.99


@pytest.mark.parametrize("seed", range(6))
def test_modes_sum_to_the_signal_and_follow_the_seed(seed):
    random = np.random.default_rng(seed)
    signal = random.normal(size=random.integers(30, 400)).cumsum().round(seed % 3)
    modes = iceemdan(signal, trials=7, seed=seed)
    assert np.allclose(modes.sum(axis=0), signal)
    assert np.array_equal(modes, iceemdan(signal, trials=7, seed=seed))
    assert not np.array_equal(modes[0], iceemdan(signal, trials=7, seed=seed + 1)[0])


def test_a_constant_has_no_modes():
    assert iceemdan(np.ones(50)).tolist() == [[1] * 50]


@pytest.mark.slow
def test_sample_entropy_matches_antropy():
    import antropy  # it compiles for ten seconds, which every worker would pay at the top

    signal = np.sin(TIME / 5) + np.random.default_rng(0).normal(size=1000) * 0.3
    for order in (2, 3):
        assert sample_entropy(signal, order) == pytest.approx(antropy.sample_entropy(signal, order))


def test_mic_on_known_cases():
    x, noise = np.linspace(0, 1, 1000), np.random.default_rng(0).uniform(size=1000)
    for exact in (x, 4 * (x - 0.5) ** 2, np.sin(10 * np.pi * x) + x):
        assert mic(x, exact) == pytest.approx(1, abs=1e-3)
    assert mic(x, noise) < 0.16
    assert mic(x, np.ones(1000)) == pytest.approx(0, abs=1e-9)
    assert mic(x, 1.0 * (x > 0.75)) == pytest.approx(0.8113, abs=1e-3)  # the entropy of a 1:3 split
    assert mic(x, x + noise) == mic(x + noise, x)


def test_parts_sum_to_the_signal_and_noise_counts_as_complex():
    season, noise = np.sin(2 * np.pi * TIME / 24), 0.1 * np.random.default_rng(0).normal(size=1000)
    decomposition = decompose(season + TIME / 500 + noise, 24, trials=20, noise=0.2, extension=24)
    parts = decomposition.parts(complex_modes(*decomposition.measures()))
    assert np.allclose(parts.sum(axis=0), season + TIME / 500 + noise)
    assert np.abs(parts[0] - TIME / 500).max() < 0.15
    assert np.corrcoef(parts[1], season)[0, 1] > 0.99
    assert np.corrcoef(parts[2], noise)[0, 1] > 0.6


def test_decomposing_needs_no_writable_cache(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])  # as when no folder can be written to
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(load_frame)
    assert runpy.run_path(sifting.__file__)["first_modes"].py_func
    assert runpy.run_module("koopcast.decompose.mic")["_best_information"].py_func
