import pandas as pd
import pytest
from synthetic import QUICK, load_frame


@pytest.mark.parametrize("model", ["forced_koopman", "forced_dmd", "dmd_published"])
def test_analyze_finds_the_day_and_names_the_holiday(cli, tmp_path, model):
    frame = load_frame(days=70, start="2021-06-07")
    frame.loc["2021-07-05"] *= 0.7
    frame.to_csv(tmp_path / "load.csv")
    assert cli("analyze", "data.path=load.csv", "data.country=US", f"model={model}", "out=o", *QUICK)[0] == 0
    strongest = pd.read_csv(tmp_path / "o/modes.csv").iloc[0]
    assert strongest["period_hours"] == pytest.approx(24, abs=0.05)
    assert strongest["amplitude"] == pytest.approx(24, abs=2)
    assert pd.read_csv(tmp_path / "o/unusual_days.csv").iloc[0][["date", "holiday"]].tolist() == [
        "2021-07-05",
        "Independence Day",
    ]
    found = pd.read_csv(tmp_path / "o/eigenvalues.csv")
    assert found["period_hours"].between(23.9, 24.1).groupby(found["window_end"]).any().all()
