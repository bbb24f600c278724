"""What all the shards must agree on before they forecast: the steps that the fleet's readings cover, and its zones."""

from collections.abc import Iterable
from dataclasses import asdict

import numpy as np
import pandas as pd
import torch

from koopcast.data.forecast_request import FleetClock, readings_end
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.fleet.sums import check_same_grid, grid_facts, grid_of
from koopcast.runtime.workspace import Serialised


def shard_outline(load: LoadData) -> Serialised:
    is_read = ~np.isnan(load.values[:, : load.known_steps]).all(axis=0)
    facts = grid_facts(load) | {"places": [asdict(place) for place in dict.fromkeys(load.places)]}
    return Serialised(facts, {"is_read": torch.from_numpy(is_read)})


def fleet_outline(shards: Iterable[Serialised]) -> LoadData:
    """A load that stands in for the fleet's. It has a series for each place, which is 1 wherever any meter is read."""
    places: dict[Place, None] = {}
    grid, rows = None, np.zeros(0, dtype=int)
    for facts, tensors in shards:
        grid = grid or grid_of(facts)
        check_same_grid(grid, facts)
        places |= dict.fromkeys(Place(**place) for place in facts["places"])
        first = (pd.Timestamp(facts["start"]) - grid.start) // grid.step
        rows = np.union1d(rows, first + np.flatnonzero(tensors["is_read"].numpy()))
    assert grid is not None
    outline = grid.rows(rows[0], rows[-1] + 1).with_empty({str(at): place for at, place in enumerate(places)})
    outline.values[:, rows - rows[0]] = 1
    return outline


def on_the_steps_of(outline: LoadData, load: LoadData) -> LoadData:
    """The load from the fleet's first step on. It keeps any covariates past the fleet's last reading."""
    first = (outline.start - load.start) // load.step
    return load.rows(first, max(first + outline.steps.size, load.steps.size))


def clock_of(outline: LoadData, until: pd.Timestamp) -> FleetClock:
    """Readings after `until` do not count."""
    end = outline.instant(readings_end(outline, until))
    return FleetClock(int(end.timestamp()), list(dict.fromkeys(place.timezone for place in outline.places)))
