import shutil
import warnings

import holidays
import numpy as np
import pandas as pd
import pytest
from saved_models import FOLDER
from synthetic import fitted, load_frame, wape

import koopcast
from koopcast.compat.format1 import migration as format1
from koopcast.config import composed
from koopcast.data import calendar
from koopcast.data.places import Place
from koopcast.evaluation.origins import planned_origins


@pytest.fixture
def rename_holidays(monkeypatch):
    """Does what a new release of `holidays` may."""
    names = calendar.holiday_names

    def renamed(country, years):
        return {day: name[::-1] for day, name in names(country, years).items()}

    return lambda: monkeypatch.setattr(calendar, "holiday_names", renamed)


def test_a_saved_model_knows_a_holiday_under_a_new_name(tmp_path, rename_holidays):
    frame = load_frame(days=726, start="2020-11-29")  # ends with Thanksgiving
    frame.loc[np.isin(frame.index.strftime("%F"), ["2021-11-25", "2022-11-24"])] *= 0.6
    fitted(frame.iloc[:-24], horizon="1d", country="US").save(tmp_path)
    years_later = load_frame(days=60, start="2031-09-28")  # past the saved dates, up to Thanksgiving

    def points():
        return [koopcast.Forecaster.load(tmp_path).predict(load).point for load in (None, years_later)]

    before = points()
    rename_holidays()
    assert np.array_equal(points(), before)
    assert wape(before[1][0], frame["s0"].iloc[-24:]) < 15  # as an ordinary holiday it would miss by over 40


def test_a_released_model_knows_a_holiday_under_a_new_name(tmp_path, rename_holidays):
    shutil.unpack_archive(FOLDER / "format1/holidays_0_60_us.zip", tmp_path)
    rename_holidays()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the holidays that the package has since dropped
        point = koopcast.Forecaster.load(tmp_path).predict().point[0]
    assert np.allclose(point, pd.read_csv(tmp_path / "expected.csv")["forecast"], rtol=1e-4)


def test_a_holiday_that_cannot_be_traced_is_warned_of():
    with pytest.warns(UserWarning, match=r"learned 1 holiday.*Train again"):
        format1._renamed_holidays({calendar.holiday_kind("Unheard-of Day")}, ["US"], range(2020, 2023))


@pytest.mark.parametrize(
    ("country", "monday", "weekend"),
    [
        ("AE", "2021-12-20", [4, 5]),
        ("AE", "2022-01-03", [5, 6]),
        ("SA", "2012-12-31", [3, 4]),
        ("QA", "2020-01-06", [4, 5]),
        (None, "2020-01-06", [5, 6]),
    ],
)
def test_the_weekend_is_that_of_the_date(country, monday, weekend):
    week = pd.date_range(monday, periods=7)
    flags = calendar.calendar_arrays(Place(None, country), week, calendar.SavedCalendar())["weekend"]
    assert np.flatnonzero(flags).tolist() == weekend


def test_every_region_is_accepted_in_any_case():
    for code, regions in holidays.list_supported_countries(include_aliases=False).items():
        for region in (region for region in regions if not region.isupper() and not region.isdigit()):
            assert Place(None, f"{code}-{region}".lower()).country
    assert calendar.holiday_names("de-augsburg", range(2024, 2025))[pd.Timestamp("2024-08-08").date()]
    with pytest.raises(koopcast.KoopcastError, match="Did you mean 'VIC'"):
        Place(None, "AU-VIK")


def test_month_end_is_local():
    load = koopcast.read(load_frame(days=100, zone="Australia/Melbourne"))
    origins = planned_origins(composed(["horizon=1d", "backtest.stride=month_end"]), load)
    assert [load.label(row)[:16] for row in origins] == ["2021-02-28T00:00", "2021-03-31T00:00"]
