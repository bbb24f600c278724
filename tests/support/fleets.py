"""Small fleets in long Parquet files, which `shard=` divides as it would a large one."""

from pathlib import Path

import pandas as pd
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
