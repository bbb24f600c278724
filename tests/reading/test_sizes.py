"""Input past a limit is refused by name, before it takes much memory."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import oversized
import pandas as pd
import pytest
from oversized import LOAD
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError
from koopcast.aggregation.tree.nodes import with_nodes
from koopcast.data import limits


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.slow
def test_each_is_refused_under_a_memory_cap(tmp_path):
    done = subprocess.run([sys.executable, oversized.__file__, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    errors = json.loads(done.stdout)
    expected = {
        "corners.xlsx": "GiB of memory for a workbook",
        "far_row.xlsx": "nearly all empty",
        "corners.xls": "GiB of memory for a workbook",
        "repeated.ods": "GiB of memory for a workbook",
        "zeros.zip": "300 times its size",
        "false_size.zip": "Cannot unpack",
        "long_text.parquet": "bytes when unpacked",
        "long_header.csv": "nearly all empty",
        "names.csv": "200 distinct event names",
        "holidays.csv": "days of holidays",
        "deep.csv": "1,000 levels",
        "stations.csv": "20,000 stations",
        "members.csv": "1,000 members",
        "issues.csv": "values on the load's steps",
    }
    assert expected.keys() == oversized.FILES.keys()
    for name, words in expected.items():
        assert words in errors[name]
        assert name in errors[name] or name == "issues.csv"  # that limit is on all the weather's files together


@pytest.mark.parametrize(
    ("limit", "settings", "words"),
    [
        (
            "MOST_EVENTS",
            {"events": pd.DataFrame({"start": ["2021-01-05"] * 2, "end": "2021-01-06", "event": "a"})},
            "events",
        ),
        ("MOST_METADATA_ROWS", {"metadata": pd.DataFrame({"series": ["s0", "s1"], "country": "US"})}, "rows"),
        ("MOST_COVARIATES", {"covariates": ["a", "b"]}, "covariates"),
        ("MOST_COVARIATE_VALUES", {"covariates": ["a"]}, "values of covariates"),
        ("MOST_COLUMNS", {}, "columns"),
    ],
)
def test_counts(read, monkeypatch, limit, settings, words):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(KoopcastError, match=f"past the limit of 1 {words}"):
        read(LOAD.assign(a=1.0, b=2.0).to_csv(), **settings)


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_every_kind_of_zip_is_still_read(read, method):
    frame = load_frame(days=30)
    assert np.allclose(read(oversized.zipped({"load.csv": frame.to_csv()}, method)).values[0], frame["s0"])


def test_a_workbook_is_read_where_python_is_embedded(tmp_path, monkeypatch):
    LOAD.tz_localize(None).to_excel(tmp_path / "load.xlsx")
    monkeypatch.setattr(sys, "executable", "")
    assert np.allclose(koopcast.read(tmp_path / "load.xlsx").values[0], LOAD["s0"])


def test_events_that_a_tree_multiplies_are_counted_first(monkeypatch):
    tree = pd.DataFrame({"series": ["s0", "a", "b"], "parent": ["a", "b", "c"]})
    events = pd.DataFrame({"start": ["2021-01-05"], "end": "2021-01-05", "event": "fair", "series": "c"})
    load = koopcast.read(LOAD, metadata=tree, events=events)
    assert len(with_nodes(load).events) == 4
    monkeypatch.setattr(limits, "MOST_EVENTS", 2)
    with pytest.raises(KoopcastError, match="limit of 2 events, once each parent's"):
        with_nodes(load)


def test_many_events_mark_the_same_steps_as_each_would_alone():
    """In two zones, across a clock change, and with times that fall between steps."""
    frame, random = load_frame(days=6, series=3, start="2021-03-25"), np.random.default_rng(0)
    zones = {"s0": "Europe/Berlin", "s1": "Asia/Kolkata", "s2": "Europe/Berlin"}
    starts = pd.Timestamp("2021-03-24") + pd.to_timedelta(30 * random.integers(400, size=60), "min")
    ends = starts + pd.to_timedelta(random.integers(1, 200, size=60), "min")
    events = pd.DataFrame({"start": starts, "end": ends, "event": "fair", "series": random.choice([*zones, ""], 60)})
    load = koopcast.read(frame, events=events, metadata=pd.DataFrame(zones.items(), columns=["series", "timezone"]))
    expected = np.zeros(load.values.shape, dtype=bool)
    for row, (series, place) in enumerate(zip(load.series, load.places, strict=True)):
        for event in events[events["series"].isin([series, ""])].itertuples():
            expected[row] |= (frame.index + load.step > place.instant(event.start)) & (
                frame.index < place.instant(event.end)
            )
    assert expected.any() and np.array_equal(load.during("fair"), expected)
