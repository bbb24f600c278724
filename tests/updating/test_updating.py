"""New readings and corrections, taken into a fitted model."""

import copy
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from synthetic import fitted, load_frame

import koopcast
from koopcast import KoopcastError
from koopcast.saving import storage

pytestmark = [pytest.mark.xdist_group("updating"), pytest.mark.filterwarnings("error::UserWarning")]

FIT, END = 58 * 24, 90 * 24
FRAME = load_frame(days=92, series=2, start="2021-01-04", zone="Europe/Paris", noise=0.03)


@cache
def _fitted(model):
    return fitted(FRAME.iloc[:FIT], model, country="FR")


def fresh(model="forced_koopman"):
    return copy.copy(_fitted(model))


def same(forecast, other):
    return forecast.to_frame().equals(other.to_frame()) and forecast.status.equals(other.status)


@pytest.mark.parametrize("name", ["forced_koopman", "linear"])
def test_a_chain_of_updates_with_corrections_equals_one_catch_up(name, tmp_path):
    random, model, known = np.random.default_rng(0), fresh(name), FIT
    while known < END:
        stop = min(known + int(random.integers(24, 6 * 24)), END)
        # Each update's readings are estimates, and the last two weeks' are sent again as they were measured.
        sent = FRAME.iloc[max(known - 14 * 24, FIT) : stop].copy()
        sent.iloc[known - stop :] *= 1.03 if stop < END else 1
        model.update(sent).save(tmp_path)
        model, known = koopcast.Forecaster.load(tmp_path), stop
    assert same(model.predict(), fresh(name).predict(FRAME.iloc[:END]))
    assert model._fitted()[1].known_steps <= (56 + 21) * 24  # it holds no more as time goes by


def test_a_correction_to_a_week_already_learned_is_learned_again():
    wrong = FRAME.iloc[FIT:END].copy()
    wrong.iloc[-13 * 24 : -11 * 24] *= 1.08
    model, right = fresh().update(wrong), fresh().predict(FRAME.iloc[:END])
    correction = FRAME.iloc[END - 13 * 24 : END - 11 * 24]
    assert not same(model.predict(), right)
    assert same(model.predict(FRAME.iloc[:END]), right) and same(model.update(correction).predict(), right)
    with pytest.warns(UserWarning, match="not into what it has learned"):
        model.update(1.01 * FRAME.iloc[FIT : FIT + 24])


def test_the_same_readings_twice_change_nothing(tmp_path):
    model = fresh().update(FRAME.iloc[FIT:END])
    model.save(tmp_path / "once")
    model.update(FRAME.iloc[FIT:END]).update(FRAME.iloc[END - 24 : END, ::-1]).save(tmp_path / "twice")
    assert (tmp_path / "once/model.json").read_text() == (tmp_path / "twice/model.json").read_text()


def test_two_days_of_readings_are_joined_to_the_history_that_the_model_holds():
    assert same(fresh().predict(FRAME.iloc[FIT : FIT + 48]), fresh().predict(FRAME.iloc[: FIT + 48]))


def test_a_gap_is_reported_and_can_be_filled_later():
    model = fresh()
    with pytest.warns(UserWarning, match=r"gap in 's0', 's1'.* from 2021-03-03T00:00:00\+01:00 .* is 2d"):
        model.update(FRAME.iloc[FIT + 48 : FIT + 240])
    assert same(model.update(FRAME.iloc[FIT : FIT + 48]).predict(), fresh().predict(FRAME.iloc[: FIT + 240]))


def test_a_blank_erases_nothing_and_a_new_series_is_kept(tmp_path):
    later = FRAME.iloc[FIT - 24 : FIT + 48].assign(s2=7.0)
    later.iloc[:24, 0] = np.nan
    fresh("linear").update(later).save(tmp_path)
    forecast = koopcast.Forecaster.load(tmp_path).predict()
    assert list(forecast.status["status"]) == ["ok", "ok", "fallback"] and np.allclose(forecast.point[2], 7)
    assert np.array_equal(forecast.point[:2], fresh("linear").predict(FRAME.iloc[: FIT + 48]).point)


def test_readings_that_do_not_join_are_refused_and_change_nothing():
    model, later = fresh("linear"), FRAME.iloc[FIT : FIT + 24]
    for readings, message in (
        (later.shift(freq="30min"), "their steps start"),
        (later.iloc[:, :1].add_prefix("x"), "lacks"),
        (pd.concat([later, later.iloc[-1:].shift(freq="31D")]), "Check their dates"),
        (later.shift(freq="365D"), "Check their dates"),
    ):
        with pytest.raises(KoopcastError, match=message):
            model.update(readings)
    assert same(model.predict(), fresh("linear").predict())


def test_daily_files_are_read_as_the_fit_was_though_they_show_less(cli, tmp_path):
    frame = load_frame(days=30, start="2021-01-04", zone=None).assign(theirs=1.0)

    def update(rows, scale=1):
        (scale * frame.iloc[rows]).to_csv(tmp_path / "new.csv", date_format="%d/%m/%Y %H:%M")
        return cli("update", "checkpoint=m/model", "data.path=new.csv", "out=m")

    frame.iloc[:-24].to_csv(tmp_path / "load.csv", date_format="%d/%m/%Y %H:%M")
    assert cli("train", "data.path=load.csv", "data.rival=theirs", "model=seasonal_naive", "out=m")[0] == 0
    assert (
        "24 new reading(s) and 0 correction(s). The model has readings up to 2021-02-03" in update(slice(-24, None))[1]
    )
    assert "0 new reading(s) and 1 correction(s)" in update([-30], scale=1.1)[1]  # on 01/02/2021
    assert cli("forecast", "checkpoint=m/model", "out=o")[0] == 0
    assert pd.read_csv(tmp_path / "o/forecast.csv")["forecast"].iloc[-30] == pytest.approx(1.1 * frame["s0"].iloc[-30])


def test_an_interrupted_update_leaves_the_old_model_whole(cli, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    fresh("linear").save(tmp_path / "m/model")
    FRAME.iloc[FIT : FIT + 24].to_csv(tmp_path / "new.csv")
    command, manifest = ("update", "checkpoint=m/model", "data.path=new.csv", "out=m"), tmp_path / "m/model/model.json"
    before = json.loads(manifest.read_text())
    with monkeypatch.context() as patched:
        patched.setattr(storage, "write_text", interrupted)
        assert cli(*command)[0] == 130
    assert cli("forecast", *command[1:])[0] == 0 and json.loads(manifest.read_text()) == before
    assert same(koopcast.Forecaster.load(tmp_path / "m/model").predict(), fresh("linear").predict())
    assert cli(*command)[0] == 0 and len(list(manifest.parent.iterdir())) == 2
    assert cli("update", "data.path=new.csv")[0] == cli("update", "checkpoint=m/model")[0] == 2


def test_a_few_hours_keep_the_stamps_and_the_whole_intervals_of_the_fit():
    frame = load_frame(days=21, step="30min", zone=None)
    ends = (frame.index + pd.Timedelta("30min")).strftime("%H:%M").str.replace("00:00", "24:00")
    table = pd.DataFrame({"date": frame.index.strftime("%Y-%m-%d"), "time": ends, "load": frame["s0"].to_numpy()})
    model = (
        fitted(table.iloc[:-48], "seasonal_naive", resample="1h").update(table.iloc[-48:-30]).update(table.iloc[-35:-4])
    )
    whole = koopcast.read(table, resample="1h")
    assert np.array_equal(model._fitted()[1].laid_on(whole)[0, -30:-2], whole.values[0, -30:-2])
