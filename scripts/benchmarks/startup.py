"""Whole-process times for one series, beside a bare `import torch`: the demo, daily use, and a year's daily backtest.

python scripts/benchmarks/startup.py DATA_FOLDER [SOURCE_FOLDER]

With the `src` folder of another version of koopcast, the two versions take turns, and their ratio is given.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEATS = 5
YEAR = (
    *("data.target=DUK", "data.timezone=America/New_York", "data.country=US", "days=1"),
    *(f"backtest.{one}" for one in ("issue_time=09:00", "delay=9h", "start=2018-07-02", "origins=365")),
)


def commands(data: Path) -> dict[str, list[str]]:
    return {
        "import torch": ["-c", "import torch"],
        "koopcast --help": ["-m", "koopcast", "--help"],
        "the demo": ["-m", "koopcast", "forecast", "out=demo"],
        "forecast checkpoint=": ["-m", "koopcast", "forecast", "checkpoint=demo/model", "out=daily"],
        "a year's backtest": ["-m", "koopcast", "backtest", f"data.path={data}/grid8_hourly.csv.gz", *YEAR, "out=year"],
    }


def main(data: str, *other: str) -> None:
    versions, to_time = (
        [os.environ, *(os.environ | {"PYTHONPATH": one} for one in other)],
        commands(Path(data).absolute()),
    )
    seconds = {name: [[] for _ in versions] for name in to_time}
    for _ in range(REPEATS):
        for version, environment in enumerate(versions):
            with tempfile.TemporaryDirectory() as folder:
                for name, arguments in to_time.items():
                    began = time.perf_counter()
                    subprocess.run(
                        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
                    )
                    seconds[name][version].append(time.perf_counter() - began)
    for name, times in seconds.items():
        ours, *theirs = map(statistics.median, times)
        against = "".join(f", {ours / one:.2f}x the other version's {one:.2f} s" for one in theirs)
        print(
            f"{name}: {ours:.2f} s, {ours / statistics.median(seconds['import torch'][0]):.1f}x import torch{against}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
