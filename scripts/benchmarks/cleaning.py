"""What the default cleaning changes in data that is already clean.

python scripts/benchmarks/cleaning.py FILE [METADATA]
"""

import sys

import pandas as pd

import koopcast
from koopcast.config import composed
from koopcast.data.cleaning.cleaner import Cleaner, summary


def main(path: str, metadata: str | None = None) -> None:
    load = koopcast.read(path, metadata=metadata)
    cleaned, changes = Cleaner(**composed([])["cleaning"])(load)
    print(f"{100 * len(changes) / load.values.size:.4f}% of values. {summary(changes)}")
    before, after = (pd.DataFrame(one.values.T, load.timestamps, load.series) for one in (load, cleaned))
    peaks = before.groupby(load.timestamps.year).max()
    for year, series in (peaks != after.groupby(load.timestamps.year).max()).stack().loc[lambda moved: moved].index:
        row = load.row(before.loc[str(year), series].idxmax())
        print(f"Peak changed: {series} at {load.label(row)}, amid {before[series].iloc[row - 3 : row + 4].tolist()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
