"""The top of the band, near the highest load on record."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from synthetic import fitted, load_frame

import koopcast
from koopcast.uncertainty.saturation import Saturation

pytestmark = pytest.mark.slow


def cooled_load(days, yearly_growth=0.0, seed=0):
    """From January. Hot spells drive the load, until all the cooling runs."""
    frame, years = load_frame(days, noise=0.01, seed=seed), np.arange(days * 24) / 8760
    spells = lfilter([np.sqrt(1 - 0.985**2)], [1, -0.985], np.random.default_rng(seed).normal(size=len(years)))
    heat = 1.5 * spells - 2.5 * np.cos(2 * np.pi * years) - 1.5
    return frame.mul((1 + 0.8 / (1 + np.exp(-1.5 * heat))) * np.exp(yearly_growth * years), axis=0)


def summer_peaks(frame):
    """The paths' peaks over the next 120 days, as shares of the record."""
    return fitted(frame, "linear", "120d").predict().paths().max(axis=2)[0] / frame["s0"].max()


def test_a_summer_peak_stays_believable_for_a_load_that_saturates(monkeypatch):
    frame = cooled_load(860)
    assert 0.95 < np.quantile(summer_peaks(frame), 0.9) < 1.15
    monkeypatch.setattr(Saturation, "of", lambda *_: None)
    assert np.quantile(summer_peaks(frame), 0.9) > 1.3


@pytest.mark.parametrize(
    ("days", "yearly_growth"), [(860, 0.3), (495, 0.3), (130, 0)], ids=["growing", "one summer", "short"]
)
def test_a_growing_load_or_a_short_history_can_pass_its_record(days, yearly_growth):
    whole = cooled_load(days + 120, yearly_growth)
    actual = whole["s0"].iloc[days * 24 :].max() / whole["s0"].iloc[: days * 24].max()
    assert summer_peaks(whole.iloc[: days * 24]).max() > min(actual, 1.2) > 1.05


def test_a_load_that_doubles_after_the_fit_keeps_the_upper_half_of_its_band(tmp_path):
    frame = cooled_load(420)
    fitted(frame.iloc[: 400 * 24], "seasonal_naive").save(tmp_path)
    frame.iloc[400 * 24 :] *= 2.5
    model = koopcast.Forecaster.load(tmp_path)
    low, median, high = model.predict(frame).quantiles([0.1, 0.5, 0.9])[0].T
    assert model._fitted()[0].saturation is not None and (high - median > 0.9 * (median - low)).all()


def test_the_narrowing_keeps_the_order_and_the_median_and_has_no_cap():
    history = cooled_load(730).to_numpy().T
    tail = Saturation.of(history, 24).upper_tail(np.array([0]), np.array([np.nan]), np.zeros(2))
    values = np.tile(history.max() * np.array([0.5, 0.8, 1, 1.2, 2, 1e6]), (1, 2, 1))
    narrowed = tail.narrowed(values.copy(), values[:, 0, [0, 3]], slice(None))
    assert (np.diff(narrowed) > 0).all() and (narrowed <= values).all() and narrowed.max() > 1.5 * history.max()
    assert (narrowed[0, 0, :2] == values[0, 0, :2]).all() and (narrowed[0, 1, :4] == values[0, 1, :4]).all()


def test_a_rough_spell_widens_the_next_days_and_not_the_next_months():
    frame = load_frame(days=200)
    model, rough = fitted(frame, "seasonal_naive", "60d"), frame.copy()
    rough.iloc[-96:] *= np.random.default_rng(0).normal(1, 0.1, (96, 1))
    calm, after = (np.log(model.predict(one).quantiles([0.1, 0.9])[0]) for one in (frame, rough))
    wider = pd.Series((np.diff(after) / np.diff(calm))[:, 0]).groupby(np.arange(60 * 24) // 24).median()
    assert wider[:3].min() > 1.1 and np.allclose(wider[30:], 1, atol=1e-3)
