"""Time and peak memory on large panels, which are made from mixed, noisy us54 series. For timing only.

python scripts/benchmarks/scale.py DATA_FOLDER SERIES DAYS MODEL [feeders=COUNT] [SETTING ...]
"""

import resource
import sys
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
from protocols import us_panel

import koopcast
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.data.tree import Tree


def mixed_panel(folder: Path, count: int, days: int) -> LoadData:
    source = us_panel(folder, "us54").rows(0, 24 * days)
    random = np.random.default_rng(0)
    shapes = source.values / source.values.mean(axis=1, keepdims=True)
    values = random.dirichlet(np.full(len(shapes), 0.05), count) @ shapes
    values *= random.lognormal(3, 1, (count, 1)) * random.lognormal(0, 0.03, values.shape)
    names = tuple(f"bus{at}" for at in range(count))
    return replace(source, series=names, places=(Place("America/Chicago", "US"),) * count, values=values)


def main(folder: str, count: str, days: str, model: str, *settings: str) -> None:
    load = mixed_panel(Path(folder), int(count), int(days))
    if settings and settings[0].startswith("feeders="):
        feeders, settings = int(settings[0].removeprefix("feeders=")), settings[1:]
        parents = {name: f"feeder{at % feeders}" for at, name in enumerate(load.series)}
        load = replace(load, tree=Tree(parents | dict.fromkeys(parents.values(), "system")))
    import_module("koopcast.fitting.panel")
    began = time.perf_counter()
    koopcast.Forecaster(model, horizon="7d", overrides=settings).fit(load).predict().quantiles()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{count} series, {days} days, {model}: {time.perf_counter() - began:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
