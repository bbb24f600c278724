import numpy as np
import pandas as pd
import pytest
from synthetic import issued_daily, weather_and_load

import koopcast
from koopcast.config import composed
from koopcast.config.checks import checked_config

FRAME = weather_and_load(days=45).assign(price=lambda frame: 50 + 10 * np.sin(np.arange(len(frame)) / 17))
FRAME["s1"] = 2 * FRAME["s0"]
END = FRAME.index[-48]


def read(source, shift=0.0, scale=1.0):
    """The load, with the weather ahead edited by hand. `source` says where its temperature is."""
    frame = FRAME.assign(**{name: FRAME[name].loc[: END - pd.Timedelta("1h")] for name in ("s0", "s1")})
    frame.loc[END:, "price"] *= scale
    weather = FRAME[["temperature"]].copy()
    if source == "issues":
        weather = issued_daily(FRAME["temperature"], bias=1)
        weather = weather[weather["issued"].fillna(weather.index.to_series() + pd.Timedelta("1h")) <= END].copy()
    weather.loc[weather.index >= END, "temperature"] += shift
    table = {"source": frame.assign(temperature=weather["temperature"])} if source == "own table" else {}
    table = table or {"source": frame.drop(columns="temperature"), "weather": weather.reset_index()}
    tree = pd.DataFrame({"series": ["s0", "s1"], "parent": "top"})
    return koopcast.read(**table, covariates=["temperature", "price"], metadata=tree)


@pytest.mark.parametrize(
    ("model", "source"), [("forced_koopman", "issues"), ("forced_koopman", "own table"), ("linear", "weather file")]
)
def test_a_scenario_is_the_forecast_from_weather_edited_by_hand(model, source, tmp_path):
    scenarios = {"hot": {"temperature": 3, "price": {"scale": 1.2}}, "same": {}}
    koopcast.Forecaster(model, horizon="2d", scenarios=scenarios).fit(read(source)).save(tmp_path)
    forecaster = koopcast.Forecaster.load(tmp_path)
    usual = forecaster.predict(read(source))
    table, by_hand = usual.scenarios(), forecaster.predict(read(source, 3, 1.2)).to_frame()
    hot, same = (rows.drop(columns="scenario").reset_index(drop=True) for _, rows in table.groupby("scenario"))
    pd.testing.assert_frame_equal(hot, by_hand, rtol=1e-4)
    pd.testing.assert_frame_equal(same, usual.to_frame(), rtol=1e-4)
    assert hot["forecast"].sum() > 1.02 * same["forecast"].sum()
    with pytest.raises(koopcast.KoopcastError, match="Did you mean 'temperature'"):
        usual.scenarios({"hot": {"temprature": 3}})


def test_names_may_have_spaces_on_the_command_line_and_in_a_job_file(tmp_path):
    (tmp_path / "job.yaml").write_text(
        "scenarios:\n  heat wave:\n    Temp (C): -3\n    sun: {scale: 0.5}\n"
        "peak_days: {count: 5, from: 11-01, to: '03-31'}\n"
    )
    typed = ['scenarios={heat wave:{"Temp (C)":-3,sun:{scale:0.5}}}', "peak_days={count:5,from:11-01,to:03-31}"]
    for overrides in (typed, [f"job={tmp_path / 'job.yaml'}"]):
        config = checked_config(composed(overrides))
        assert config["scenarios"] == {"heat wave": {"Temp (C)": {"add": -3}, "sun": {"scale": 0.5}}}
        assert config["peak_days"] == {"count": 5, "from": "11-01", "to": "03-31"}
