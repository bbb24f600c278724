"""Sorts a source's rows by shard, into scratch files, so that a worker can then read one shard's rows alone.

The source is read once, a piece at a time, whether it is in order of series or of time.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from koopcast.errors import KoopcastError
from koopcast.fleet.routing import Router, sort_key
from koopcast.fleet.sources import FileSlice, LongSource
from koopcast.reading.formats.sources import table_of_frame
from koopcast.reading.table import Table
from koopcast.runtime.engines import map_on_engine
from koopcast.runtime.files import replacing


class Block(NamedTuple):
    """Some rows of one shard, in a scratch file."""

    file: Path
    offset: int
    size: int
    table: str  # the name of the file or the table that the rows came from


class Spilled(NamedTuple):
    blocks: dict[int, list[Block]]  # by shard, in the source's order
    digest: str  # of all the rows
    unreadable: list[str]


def keys_in(source: LongSource) -> set[str]:
    """The sort key of every series."""
    keys: set[str] = set()
    for some in map_on_engine("Finding the series", _keys_in, source.pieces(), source.id_column):
        keys |= some
    return keys


def spilled(source: LongSource, router: Router, scratch: Path) -> Spilled:
    pieces = [(piece, scratch / f"spill-{number}.arrows") for number, piece in enumerate(source.pieces())]
    blocks: dict[int, list[Block]] = defaultdict(list)
    digest, unreadable = hashlib.sha256(), list(source.unreadable)
    for some in map_on_engine("Sorting by shard", _spill, pieces, source.id_column, router):
        for shard, own in some.blocks.items():
            blocks[shard] += own
        digest.update(some.digest.encode())
        unreadable += some.unreadable
    return Spilled(dict(blocks), digest.hexdigest(), unreadable)


def tables_of(blocks: list[Block], id_column: str) -> list[Table]:
    """A shard's rows. Files that share a series stay apart, since the reader lets a later file correct an earlier."""
    groups: list[tuple[str, list[pa.Table]]] = []
    seen: set[object] = set()
    for name, own in groupby(blocks, lambda block: block.table):
        parts = list(map(_read, own))
        ids = {one for part in parts for one in part[id_column].unique().to_pylist()}
        if not groups or not seen.isdisjoint(ids) or parts[0].schema != groups[-1][1][0].schema:
            groups.append((name, []))
            seen = set()
        else:
            groups[-1] = (groups[-1][0].removesuffix(" and others") + " and others", groups[-1][1])
        groups[-1][1].extend(parts)
        seen |= ids
    return [table_of_frame(f"a shard's rows of {name}", _frame(parts)) for name, parts in groups]


def _frame(parts: list[pa.Table]) -> pd.DataFrame:
    if all(part.schema == parts[0].schema for part in parts):
        return pa.concat_tables(parts).to_pandas(use_threads=False)
    # A piece in which a column is all NULL does not know that column's type.
    frames = [part.to_pandas(use_threads=False).dropna(axis=1, how="all") for part in parts]
    return pd.concat(frames, ignore_index=True).reindex(columns=parts[0].column_names)


def _read(block: Block) -> pa.Table:
    with block.file.open("rb") as stream:
        stream.seek(block.offset)
        return pa.ipc.open_stream(stream.read(block.size), options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()


def _keys_in(piece: list[FileSlice], id_column: str) -> set[str]:
    names: set[str] = set()
    for file_slice in piece:
        if id_column in file_slice.ids:
            names.add(file_slice.ids[id_column])
            continue
        with _noting_damage(file_slice, []):
            for table in file_slice.batches([id_column]):
                names.update(table[id_column].unique().cast(pa.string()).drop_null().to_pylist())
    return set(map(sort_key, names))


def _spill(piece: tuple[list[FileSlice], Path], id_column: str, router: Router) -> Spilled:
    slices, file = piece
    blocks, digest, unreadable = defaultdict(list), hashlib.sha256(), list[str]()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with replacing(file) as stream:
        for file_slice in slices:
            for shard, rows in _by_shard(file_slice, id_column, router, unreadable):
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, rows.schema, options=options) as writer:
                    writer.write_table(rows)
                blocks[shard].append(Block(file, stream.tell(), (content := sink.getvalue()).size, file_slice.name))
                stream.write(content)
                digest.update(content)
    return Spilled(dict(blocks), digest.hexdigest(), unreadable)


def _by_shard(
    file_slice: FileSlice, id_column: str, router: Router, unreadable: list[str]
) -> Iterator[tuple[int, pa.Table]]:
    with _noting_damage(file_slice, unreadable):
        for table in file_slice.batches():
            if pa.types.is_dictionary((column := table[id_column]).type):  # each block would hold all the names
                column = column.cast(column.type.value_type)
                table = table.set_column(table.column_names.index(id_column), id_column, column)
            ids = column.combine_chunks().dictionary_encode("encode")
            shards = router(ids.dictionary.cast(pa.string()).fill_null("").to_pylist())[ids.indices.to_numpy()]
            if (np.diff(shards) < 0).any():
                order = np.argsort(shards, kind="stable")
                table, shards = table.take(order), shards[order]
            for shard, first, count in zip(*np.unique(shards, return_index=True, return_counts=True), strict=True):
                yield int(shard), table.slice(first, count)


@contextmanager
def _noting_damage(file_slice: FileSlice, unreadable: list[str]) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except FileNotFoundError as error:
        raise KoopcastError(f"A worker cannot find {file_slice.file}. Every node needs the same folders.") from error
    except (pa.ArrowException, OSError) as error:
        unreadable.append(f"Some of {file_slice.name} is left out, since it cannot be read as Parquet: {error}")
