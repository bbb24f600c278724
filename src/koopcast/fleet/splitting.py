"""Saves a model that one process holds as a fleet in shards, with no new fit. It undoes saving/merging.py."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.named_series import name_of_total
from koopcast.fleet.inputs import check_can_be_divided
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.fleet.routing import Router, sort_key
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.prediction.fitted_model import FittedModel
from koopcast.saving import storage
from koopcast.saving.merging import of_series
from koopcast.saving.saved_settings import as_saved
from koopcast.saving.shards import Fleet, OpenedShard, write_shard


def save_in_shards(folder: Path, fitted: FittedModel, held: LoadData, size: int, expected: storage.Revisions) -> Fleet:
    """A shard has whole chunks, and up to `size` series if they allow it."""
    if fitted.task.tree:
        raise NeedsOneProcessError("the series form a tree, which only a new fit can divide")
    check_can_be_divided(fitted.config, has_tree=False)
    if len(firsts := _firsts(fitted.chunks, size)) == 1:
        raise NeedsOneProcessError("the model's chunks cannot be divided by their series' names. Only a new fit can")
    router, total = Router.of(firsts, max(map(sort_key, fitted.task.series)), ()), name_of_total(held.series)
    numbers = router(held.series)
    storage.check_can_hold_model(folder)
    with storage.saving_to(folder):
        storage.refuse_lost_update(folder, expected)
        shards = [
            write_shard(folder, first, _shard(fitted, held.take(np.flatnonzero(numbers == at))))
            for at, first in enumerate(firsts)
        ]
        zones = list(dict.fromkeys(place.timezone for place in held.places))
        fleet = Fleet(
            as_saved(fitted.config), shards, router.last, None, [], zones, total, (held.limits or {}).get(total)
        )
        storage.switch_to(folder, fleet.as_manifest(), fleet.files)
    return fleet


def _firsts(chunks: list[FittedChunk], size: int) -> list[str]:
    """Each shard's lowest key. Two chunks whose ranges of names overlap must stay together."""
    firsts, highest, count = list[str](), "", 0
    for keys in sorted(sorted(map(sort_key, chunk.series)) for chunk in chunks):
        if not firsts or (keys[0] > highest and count + len(keys) > size):
            firsts.append(keys[0])
            count = 0
        highest, count = max(highest, keys[-1]), count + len(keys)
    return firsts


def _shard(fitted: FittedModel, held: LoadData) -> OpenedShard:
    names = set(held.series)

    def own_rows(rows: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
        return rows and tuple(row for row in rows if row.series is None or row.series in names)

    limits = held.limits and {name: limits for name, limits in held.limits.items() if name in names}
    ends = {name: ends for name, ends in held.register_ends.items() if name in names}
    held = replace(
        held, events=own_rows(held.events), adjustments=own_rows(held.adjustments), limits=limits, register_ends=ends
    )
    return OpenedShard(of_series(fitted, names), held, {})
