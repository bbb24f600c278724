"""Small fleets in long Parquet files, which `shard=` divides as it would a large one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from synthetic import load_frame

HISTORY_DAYS = 21
PLACE = "data.timezone=UTC"


def meters(days=HISTORY_DAYS + 9, count=6):
    """A long table of the meters s0, s1 and so on."""
    return load_frame(days, count).melt(ignore_index=False, var_name="meter_id", value_name="kw").reset_index()


def days_of(table, first=0, stop=HISTORY_DAYS):
    day = (table["timestamp"] - pd.Timestamp("2021-01-04", tz="UTC")).dt.days
    return table[(day >= first) & (day < stop)]


def written(table, folder, by="timestamp"):
    """Writes a file for each week, or for each value of another column, and returns the setting that reads them."""
    Path(folder).mkdir(parents=True)
    keys = table["timestamp"].dt.strftime("%G-%V") if by == "timestamp" else table[by]
    for key, rows in table.groupby(keys):
        rows.to_parquet(Path(folder) / f"{key}.parquet", index=False)
    return f"data.path={folder}"


def table_in(folder, name="forecast"):
    return pd.read_csv(Path(folder) / f"{name}.csv")


def points_in(folder):
    return table_in(folder).pivot(index="timestamp", columns="series", values="forecast")


def flat(scores, key=""):
    """The values of a nested table of scores, by their dotted keys."""
    if not isinstance(scores, dict | list):
        return {key: scores}
    items = scores.items() if isinstance(scores, dict) else enumerate(scores)
    return {name: value for part, inner in items for name, value in flat(inner, f"{key}.{part}").items()}


def metrics_in(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def tree_file(folder="."):
    """Two feeders that each have meters in every shard of two, and one meter that hangs from the root."""
    parents = {f"s{at}": "north" if at % 2 else "south" for at in range(5)} | {"s5": "system"}
    path = Path(folder) / "tree.csv"
    pd.Series(parents | {"north": "system", "south": "system"}, name="parent").to_csv(path, index_label="series")
    return path


def assert_adds_up(points):
    children = {"north": ["s1", "s3"], "south": ["s0", "s2", "s4"], "system": ["north", "south", "s5"]}
    for parent, names in children.items():
        names += [name for name in points if name == f"{parent} (rest)"]
        assert np.allclose(points[parent], points[names].sum(axis=1), rtol=1e-6)


def assert_same_scores(ours, theirs, keys, **tolerance):
    for key in keys:
        assert ours[key] == (
            pytest.approx(theirs[key], **tolerance) if isinstance(theirs[key], float) else theirs[key]
        ), key
