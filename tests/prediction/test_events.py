"""The user's events, and the warning of an outage."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from synthetic import fitted, load_frame, wape

import koopcast
from koopcast import KoopcastError
from koopcast.monitoring.outages import recent_outages

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ZONE = "Europe/Paris"
FRAME = load_frame(days=44, series=2, zone=ZONE)
FIT = 42 * 24


def events(*rows):
    return pd.DataFrame([[*row, None][:4] for row in rows], columns=["start", "end", "event", "series"])


@pytest.mark.parametrize(
    ("start", "end", "first", "hours"),
    [
        ("2021-01-05", "2021-01-06", 24, 48),
        ("05.01.2021", "05.01.2021", 24, 24),
        (pd.Timestamp("2021-01-05"), pd.Timestamp("2021-01-06"), 24, 48),
        ("2021-01-05 00:00", "2021-01-06 00:00", 24, 24),
        ("2021-01-05 06:30", "2021-01-05 08:10", 30, 3),
        ("2021-01-05T06:00Z", "2021-01-05T08:00Z", 31, 2),
        (pd.Timestamp("2021-01-05 06:00", tz=ZONE), pd.Timestamp("2021-01-06", tz=ZONE), 30, 18),
        ("2020-01-01", "2021-01-04", 0, 24),
        ("2021-02-16", "9999-12-31", 43 * 24, 24),
    ],
)
def test_an_event_covers_the_steps_that_it_touches(start, end, first, hours, tmp_path):
    table = events((start, end, "Exclude", "s1"))
    table.rename(columns={"series": "meter"}).to_csv(tmp_path / "events.csv", index=False)
    for source in (table, tmp_path / "events.csv") if isinstance(start, str) else (table,):
        during = koopcast.read(FRAME, events=source).during("exclude")
        assert not during[0].any() and np.flatnonzero(during[1]).tolist() == list(range(first, first + hours))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (events(("2021-01-06", "2021-01-05", "term")), "before it starts.*Swap"),
        (events(("2021-01-06 09:00", "2021-01-06 08:00", "term")), "before it starts"),
        (events(("2021-01-06", None, "term")), "lacks a start or an end"),
        (events(("2021-02-30", "2021-03-01", "term")), "lacks a start or an end"),
        (events(("2021-01-06", "2021-01-07", " ")), "has no name"),
        (events(("2021-01-06", "2021-01-07", "term")).drop(columns="end"), "no column 'end'"),
    ],
)
def test_a_bad_event_is_refused(table, message):
    with pytest.raises(KoopcastError, match=message):
        koopcast.read(FRAME, events=table)


def test_slips_in_a_table_are_pointed_out_and_an_empty_one_is_none(tmp_path):
    with pytest.warns(UserWarning, match="Did you mean 'holiday'"):
        koopcast.read(FRAME, events=events(("2021-01-06", "2021-01-07", "holidays")))
    with pytest.warns(UserWarning, match="names 'S1', which the data lacks. Did you mean 's1'"):
        fitted(FRAME, "seasonal_naive", events=events(("2021-01-06", "2021-01-07", "exclude", "S1")))
    (tmp_path / "events.csv").write_text("start,end,event\n")
    assert koopcast.read(FRAME, events=tmp_path / "events.csv").events == ()


def test_an_outage_is_noticed_and_the_advice_mends_the_forecast():
    frame = FRAME.iloc[:FIT].copy()
    frame.iloc[-63:-2, 0] *= 0.45
    model = fitted(frame)
    with pytest.warns(UserWarning, match="'s0' look like an outage") as warned:
        spoiled = model.predict()
    assert "outage" in spoiled.status["reason"][0] and spoiled.status["reason"][1] is None
    advice = pd.read_csv(io.StringIO(re.search("start,end.*", str(warned[0].message), re.DOTALL)[0]))
    mended, gap = fitted(frame, events=advice).predict(), frame.mask(frame != FRAME.iloc[:FIT])
    assert np.array_equal(mended.point, fitted(gap).predict().point)
    assert wape(mended.point[0], FRAME["s0"].iloc[FIT:]) < 3 < wape(spoiled.point[0], FRAME["s0"].iloc[FIT:])


def test_noise_holidays_and_habits_are_no_outage():
    assert not recent_outages(koopcast.read(load_frame(days=42, series=200, noise=0.1)))
    frame = load_frame(days=42, start="2021-11-17")
    frame.loc["2021-12-24":"2021-12-25"] *= 0.4
    closed = events(("2021-12-24", "2021-12-25", "stocktaking"))
    assert recent_outages(koopcast.read(frame))
    assert not recent_outages(koopcast.read(frame, country="US")) + recent_outages(koopcast.read(frame, events=closed))
    frame.loc["2021-12-06":"2021-12-07"] *= 0.4
    frame.loc["2021-12-15":"2021-12-16"] *= 0.4
    assert not recent_outages(koopcast.read(frame))


@pytest.mark.parametrize(("name", "most"), [("shutdown", 0.76), ("holiday", 0.87)])
def test_a_recurring_event_is_learned_for_its_own_series_and_saved(name, most, tmp_path):
    dates, frame = ["2021-01-12", "2021-01-21", "2021-01-27", "2021-02-05", "2021-02-11", "2021-02-16"], FRAME.copy()
    frame.loc[frame.index.strftime("%Y-%m-%d").isin(dates), "s0"] *= 0.7
    fitted(frame.iloc[:FIT], events=events(*((date, date, name, "s0") for date in dates))).save(tmp_path)
    model = koopcast.Forecaster.load(tmp_path)
    ratios = model.predict().point[:, 24:].sum(axis=1) / FRAME.iloc[-24:].sum().to_numpy()
    assert 0.65 < ratios[0] < most and ratios[1] == pytest.approx(1, abs=0.03)
    called_off = koopcast.read(
        frame.iloc[FIT - 24 : FIT], events=events(*((one, one, name, "s0") for one in dates[:-1]))
    )
    with pytest.warns(UserWarning, match=f"also had '{name} from 2021-02-16'"):
        assert model.predict(called_off).point[0, 24:].sum() > 0.93 * FRAME["s0"].iloc[-24:].sum()


def test_an_event_with_no_past_example_is_said_to_have_none():
    table = events(("2021-02-16", "2021-02-16", "fair"), ("2021-01-12", "2021-01-12", "fair", "s0"))
    with pytest.warns(UserWarning, match="'strike' has no past example"):
        model = fitted(
            FRAME.iloc[:FIT], "linear", events=pd.concat([table, events(("2022-01-01", "2022-01-02", "strike"))])
        )
    with pytest.warns(UserWarning, match="'fair' has no past example in the fit for 's1',"):
        assert list(model.predict().status["reason"]) == [None, "the event 'fair' has no past example"]
