"""A later file in which only one of a model's series has reported."""

import numpy as np
import pandas as pd
import pytest
from synthetic import fitted, load_frame

import koopcast
from koopcast import Forecaster, KoopcastError
from koopcast.reading.read import read_remembering

WIDE = load_frame(days=22, series=3).set_axis(["F1", "F2", "F3"], axis=1)
LONG = WIDE.rename_axis("time").reset_index().melt("time", var_name="feeder", value_name="load_MW")
IS_NEW = LONG["time"] >= WIDE.index[21 * 24]
MORNING = LONG[IS_NEW & (LONG["feeder"] == "F2")].head(8)
TIMES = MORNING["time"].to_numpy()


@pytest.mark.parametrize(
    ("columns", "model_series", "expected"),
    [
        ({"feeder": "F2", "quality": "good", "load_MW": 1.5}, ["F1", "F2"], ["F2"]),
        ({"feeder": ["F1"] * 4 + ["F2"] * 4, "load_MW": 1.5}, ["F1", "F2"], ["F1", "F2"]),
        ({"circuit": 2, "load": 1}, ["1", "2"], ["2"]),
        ({"circuit": "F9", "quality": "good", "load_MW": 1.5}, ["F1", "F2"], ["F9"]),
        ({"site": "Leeds", "quality": "good", "load_MW": 1.5}, ["York", "Hull"], ["Leeds"]),
        ({"quality": "good", "load_MW": 1.5}, ["York", "Hull"], ["load_MW"]),
        ({"meter": "M1", "channel": "pump", "kW": 1.5}, ["M1/pump", "M1/fan", "M2/fan"], ["M1/pump"]),
        ({"feeder": "F1", "load_MW": 1.5}, ["load_MW"], ["load_MW"]),
        ({"NO": np.arange(8.0)}, ["NO", "SE"], ["NO"]),
        ({"north": 1.5, "load": 7.5}, ["north", "south"], ["north"]),
    ],
)
def test_the_models_names_tell_which_series_a_short_table_holds(columns, model_series, expected):
    table = pd.DataFrame({"time": TIMES, **columns})
    assert list(read_remembering(table, {}, {"usual_series": frozenset(model_series)}).series) == expected


def test_a_lone_feeder_is_the_same_as_in_a_table_with_the_others_blank(cli, tmp_path):
    model = fitted(LONG[~IS_NEW], "linear")
    model.save(tmp_path / "model")
    expected = model.predict(pd.concat([MORNING, MORNING.assign(feeder="F1", load_MW=np.nan)])).to_frame()
    pd.testing.assert_frame_equal(model.predict(MORNING).to_frame(), expected)
    pd.testing.assert_frame_equal(model.predict(WIDE[["F2"]].loc[TIMES]).to_frame(), expected)

    MORNING.to_csv(tmp_path / "morning.csv", index=False)
    assert cli("forecast", "checkpoint=model", "data.path=morning.csv", "out=o")[0] == 0
    assert np.allclose(pd.read_csv(tmp_path / "o/forecast.csv")["forecast"], expected["forecast"], rtol=1e-4)
    status, printed = cli("update", "checkpoint=model", "data.path=morning.csv", "out=p")
    assert status == 0 and "Took in 8 new reading(s)" in printed
    updated = Forecaster.load(tmp_path / "p/model").predict().to_frame()
    assert np.allclose(*(one.sort_values(["series", "timestamp"])["forecast"] for one in (updated, expected)))


def test_load_that_is_already_read_and_a_lone_new_feeder():
    model = fitted(LONG[~IS_NEW], "linear")
    pd.testing.assert_frame_equal(model.predict(koopcast.read(MORNING)).to_frame(), model.predict(MORNING).to_frame())
    with pytest.raises(KoopcastError, match="lacks the model's series"):
        model.update(MORNING.drop(columns="feeder"))
    with pytest.warns(UserWarning, match="only 'F9', which the model does not know"):
        model.update(koopcast.read(LONG[IS_NEW & (LONG["feeder"] == "F2")].assign(feeder="F9")))
    assert set(model.predict().to_frame()["series"]) == {"F1", "F2", "F3", "F9"}
