"""Gives new readings to the shards of a fleet that is already divided."""

from pathlib import Path

from koopcast.config import Config
from koopcast.errors import KoopcastError
from koopcast.fleet.inputs import ShardInputs, rows_by_shard
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.fleet.routing import Router
from koopcast.fleet.sources import LongSource, Rows, id_column_among, is_parquet, long_source
from koopcast.fleet.spill import spilled
from koopcast.reading.formats.sources import OpenedTables, open_tables
from koopcast.reading.table import Findings, ReadSettings


def deliver(
    data: Config,
    rows: Rows,
    router: Router,
    shards: dict[int, ShardInputs],
    scratch: Path,
    source: LongSource | None = None,
    may_give_up: bool = False,
) -> list[str]:
    """Adds each shard's rows to its inputs, and returns a message for each file that cannot be read.

    `rows` are all of `data.path`, or its new part. Only Parquet and databases are read a piece at a time. Any other
    file is read whole, which suits a day's readings. `source` is those rows, if they are open already.
    A table with no ids is left out; or with `may_give_up`, it raises `NeedsOneProcessError`.
    """
    unreadable, others = [], list(rows) if isinstance(rows, list) else [rows]
    in_pieces = list(filter(is_parquet, rows)) if isinstance(rows, list) else rows
    if in_pieces and (source := source or long_source(data, scratch, 0, in_pieces)):
        sorted_rows = spilled(source, router, scratch)
        for shard, blocks in sorted_rows.blocks.items():
            shards[shard].blocks, shards[shard].id_column = blocks, source.id_column
        unreadable, others = (
            sorted_rows.unreadable,
            [one for one in others if isinstance(one, Path) and not is_parquet(one)],
        )
    for other in others:
        try:
            tables = open_tables(other, ReadSettings(encoding=data["encoding"], sheet=data["sheet"]), Findings())
        except KoopcastError as error:
            unreadable.append(str(error))
            continue
        for table in tables:
            if (header := id_column_among(table.cells, data["series"])) is None:
                reason = f"{table.name} has no column that clearly holds the series' ids"
                if may_give_up:
                    raise NeedsOneProcessError(reason)
                unreadable.append(f"{reason}.")
                continue
            for shard, own in rows_by_shard(table, header, router).items():
                shards[shard].id_column = header
                shards[shard].tables.setdefault("path", OpenedTables()).append(own)
    if unreadable and not any(inputs.has_readings for inputs in shards.values()):
        raise KoopcastError(unreadable[0])
    return unreadable
