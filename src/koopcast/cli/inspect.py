"""`koopcast inspect`: prints how the data was read and what is wrong with it, and writes it as data.csv."""

import math
import shlex

import numpy as np
import pandas as pd

from koopcast.aggregation.tree.nodes import with_nodes
from koopcast.cli.command_run import CommandRun
from koopcast.config.durations import describe
from koopcast.data.arrays import runs
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.load_data import LoadData
from koopcast.errors import listing
from koopcast.passwords import for_display
from koopcast.reading.provenance import provenance_of
from koopcast.weather.checks.physical_limits import quantity_of
from koopcast.weather.history import screened_history


def run(job: CommandRun) -> None:
    load = job.read()
    history = load.rows(0, load.known_steps)
    findings = provenance_of(load).findings
    repeats = findings.duplicates
    facts = findings.facts | {
        "Series": listing(load.series),
        "Zone": listing(dict.fromkeys(place.timezone or "not known" for place in load.places)),
        "Step": describe(load.step),
        "Span": f"{describe(load.known_steps * load.step)}, with {np.count_nonzero(~np.isnan(load.values)):,} readings",
        "Gaps": _gaps(history),
        "Duplicates": f"{repeats:,} repeated reading(s), each counted once" if repeats else "none",
        "Suspect": _suspects(job, history),
    }
    if any(map(quantity_of, load.covariate_names)):
        facts["Weather"] = _bad_weather(load)
    if tree := with_nodes(load).tree:
        summed, with_rest = (listing(names, 5) or "none" for names in (tree.summed, tree.rest_of))
        levels = max(tree.depths.values()) + 1
        facts["Tree"] = f"{levels} levels. Summed from their children: {summed}. Measured, with a rest: {with_rest}"
    for label, fact in facts.items():
        print(f"{label + ':':<12}{fact}")
    given = {key: value for key, value in job.config["data"].items() if value is not None}
    pinned = (f"data.{key}={_as_override(value)}" for key, value in (findings.settings | given).items())
    print(f"To pin this reading:\n  {for_display(shlex.join(pinned))}")
    job.write_table("data.csv", load.table(as_text=True))
    job.finish("data.csv")


def _gaps(load: LoadData) -> str:
    """A line on the number of gaps, and the longest."""
    rows, starts, stops = runs(np.isnan(load.values))
    if not len(rows):
        return "none"
    worst = (stops - starts).argmax()
    length = describe(int(stops[worst] - starts[worst]) * load.step)
    return f"{len(rows):,}; the longest is {length} from {load.label(starts[worst])}, in {load.series[rows[worst]]!r}"


def _suspects(job: CommandRun, load: LoadData) -> str:
    """A line on the readings that cleaning would change."""
    if load.step > pd.Timedelta("1h"):
        return "not checked, as the step is too long to forecast"
    reasons = Cleaner(**job.config["cleaning"])(load)[1]["reason"].value_counts()
    found = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items())
    return f"{found}; cleaning would change these" if found else "none"


def _bad_weather(load: LoadData) -> str:
    """Lines on the spells of weather that the checks would set aside."""
    if load.step > pd.Timedelta("1h"):
        return "not checked, as the step is too long to forecast"
    spells = sorted(screened_history(load, math.inf).set_aside, key=lambda spell: spell.first)
    if not spells:
        return "passes the checks"
    return "\n  ".join([f"{len(spells):,} spell(s) would be set aside:", *(spell.described(load) for spell in spells)])


def _as_override(value: object) -> str:
    """The value as it is written on the command line."""
    if not isinstance(value, list):
        return str(value)
    return "[" + ",".join(f'"{name}"' if "," in str(name) else str(name) for name in value) + "]"
