"""The tables beside the load take whatever the load's own reader takes."""

import pandas as pd
import pytest
from synthetic import load_frame

import koopcast

LOAD = load_frame(days=3, series=2)
TIMES = LOAD.index.strftime("%Y-%m-%dT%H:%MZ")
TABLES = {
    "weather": "time,station,temperature\n"
    + "".join(f"{time},{one},{at}\n" for one in "AB" for at, time in enumerate(TIMES)),
    "events": "start,end,event\n2021-01-04,2021-01-04,holiday\n2021-01-05,2021-01-06,fair\n",
    "adjustments": "start,end,add\n2021-01-04,2021-01-04,5\n2021-01-05,2021-01-06,7\n",
    "limits": "series,upper,lower\ns0,,5\ns1,90,6\n",
    "metadata": "series,station,parent\ns0,A;B,17\ns1,A;B,17\n",
}
CHANGES = {
    "a title": lambda lines: ["Report for January", "", *lines],
    "a sep line": lambda lines: ["sep=,", *lines],
    "empty rows": lambda lines: [*lines[:2], ",,", "", *lines[2:], "", ",,"],
    "a repeated header": lambda lines: [*lines[:2], lines[0], *lines[2:]],
    "a footer": lambda lines: [*lines, "", "Exported by the control room"],
}


def as_read(folder, key, text):
    for name, content in (TABLES | {key: text}).items():
        (folder / f"{name}.csv").write_text(content)
    load = koopcast.read(LOAD, covariates="temperature", **{name: folder / f"{name}.csv" for name in TABLES})
    weather = {station: record.observed.values.tolist() for station, record in load.weather.records.items()}
    return weather, load.weather.named, load.tree.parents, tuple(load.events), load.adjustments, load.limits


@pytest.mark.parametrize("key", TABLES)
@pytest.mark.parametrize("change", CHANGES)
def test_a_tidy_and_an_untidy_table_read_alike(tmp_path, key, change):
    untidy = "\n".join(CHANGES[change](TABLES[key].splitlines()))
    assert as_read(tmp_path, key, untidy) == as_read(tmp_path, key, TABLES[key])


def test_a_spreadsheets_day_numbers_in_events():
    events = pd.DataFrame({"start": [44200], "end": [44201], "event": ["fair"]})
    (event,) = koopcast.read(LOAD, events=events).events
    assert (event.start, event.end) == (pd.Timestamp("2021-01-04"), pd.Timestamp("2021-01-06"))


@pytest.mark.parametrize(("text", "words"), [("", "no rows"), ("series,upper\ns0,#REF!\ns1,9\n", "#REF! in row 2")])
def test_a_limit_is_never_lost_in_silence(tmp_path, text, words):
    (file := tmp_path / "limits.csv").write_text(text)
    with pytest.warns(UserWarning, match=words):
        koopcast.read(LOAD, limits=file)
