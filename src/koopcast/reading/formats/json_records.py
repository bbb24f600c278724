"""JSON and JSON Lines. The table is the document's largest list of records, however deeply it is nested."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from koopcast.data import limits
from koopcast.errors import KoopcastError, listing
from koopcast.reading.formats.header_row import named
from koopcast.reading.table import Findings, Table

# The text before a document. JSONP wraps the document in a call to `callback`.
_START = re.compile(r'\s*(?P<callback>[\w.$]+\(\s*)?(?=\{\s*["}]|\[\s*(\{\s*["}]|\[|\]\s*$))')
_NOT_SPACE = re.compile(r"\S")
_MOST_CHARACTERS = 2**28  # parsed JSON takes about ten times its size in memory
_KEYS_OF_NAMES = ("columns", "fields", "headers")  # beside a list of lists, one of these may name its columns
_ROW_KEY = re.compile(r"\d{4}-\d\d-\d\d|\d{10}|0$")
_ITEM = "*"  # in a path, stands for any item of a list

Fields = dict[str, Any]


class _Block(NamedTuple):
    """One list of records. Lists that lie equally deep and have the same fields make one table."""

    path: tuple[str, ...]
    records: list[Fields]
    context: Fields  # the plain values in the objects around the list


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def json_table(name: str, text: str, findings: Findings) -> Table:
    """A value around the lists becomes a column if it differs between them, and a line of the preamble if not."""
    limits.check_size(name, len(text), _MOST_CHARACTERS, "characters of JSON", "Convert it to CSV or Parquet.")
    alike = defaultdict(list)
    try:
        for block in _blocks(_parsed(text), (), {}):
            alike[len(block.path), frozenset(block.records[0])].append(block)
    except (ValueError, RecursionError) as error:
        raise KoopcastError(f"Cannot read {name} as JSON: {error}. It may be cut short. Download it again.") from None
    if not alike:
        raise KoopcastError(f"{name} is JSON with no list of records in it. It starts: {' '.join(text[:120].split())}")
    blocks, *others = sorted(alike.values(), key=lambda one: (_size(one), len(one[0].path)), reverse=True)
    unread = [
        one for one in others if _size(one) >= _size(blocks) / 2 and one[0].path != blocks[0].path[: len(one[0].path)]
    ]
    if unread:
        findings.note(f"Only the list {_place(blocks)!r} of {name} is read, and not {listing(map(_place, unread))}.")
    findings.facts["Format"] = "JSON" + (f", from the list {_place(blocks)!r}" if _place(blocks) else "")
    rows, shared = _rows(blocks)
    limits.check_not_sparse(name, len(rows), len(set().union(*rows)), filled=sum(map(len, rows)))
    frame = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1), dtype=object).infer_objects()
    return Table(name, frame, preamble=tuple((key, str(one)) for key, one in shared.items()))


def _size(blocks: list[_Block]) -> int:
    return sum(len(block.records) for block in blocks)


def _place(blocks: list[_Block]) -> str:
    return ".".join(key for key in blocks[0].path if key != _ITEM)


def _rows(blocks: list[_Block]) -> tuple[list[Fields], Fields]:
    """The records with the values around them that differ, and the values that all share.

    Lists under different keys, such as `import` and `export`, get that key in a column.
    """
    differing = [
        level for level, keys in enumerate(zip(*(one.path for one in blocks), strict=True)) if len(set(keys)) > 1
    ]
    contexts = [one.context | {"list": "/".join(one.path[level] for level in differing)} for one in blocks]
    shared = {key: value for key, value in contexts[0].items() if all(one.get(key) == value for one in contexts)}
    rows = [
        {key: value for key, value in context.items() if key not in shared} | record
        for block, context in zip(blocks, contexts, strict=True)
        for record in block.records
    ]
    return rows, shared


def _parsed(text: str) -> Any:
    """The document, or for JSON Lines, the list of the documents."""
    start = _START.match(text)
    assert start is not None
    text = text[start.end() :].rstrip().removesuffix(";").removesuffix(")" if start["callback"] else "")
    decoder, documents, position = json.JSONDecoder(), [], 0
    while found := _NOT_SPACE.search(text, position):
        document, position = decoder.raw_decode(text, found.start())
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _blocks(node: Any, path: tuple[str, ...], context: Fields) -> Iterator[_Block]:
    """Every list of records in `node`: a list of objects, a list of rows, or an object of columns."""
    if isinstance(node, dict):
        context, columns = context | _plain_fields(node), _columns(node)
        if len(columns) > 1:
            records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
            yield _Block(path, records, context)
        for key, child in node.items():
            if isinstance(child, dict | list) and not _is_column(child) and not (columns and _is_rows(child)):
                yield from _blocks(child, (*path, key), context)
    elif _is_rows(node):
        yield _Block(path, [dict(zip(named([], len(row)), row, strict=True)) for row in node], context)
    elif isinstance(node, list):
        if objects := [one for one in node if isinstance(one, dict)]:
            yield _Block(path, list(map(_plain_fields, objects)), context)
        for one in node:
            if isinstance(one, list) or (isinstance(one, dict) and not _is_plain_list(list(one.values()))):
                yield from _blocks(one, (*path, _ITEM), context)


def _columns(node: Fields) -> dict[str, list[Any]]:
    """The equally long columns that an object holds, in any of the usual ways."""
    if keyed := {"value": node} if _is_column(node) else {key: one for key, one in node.items() if _is_column(one)}:
        times = list(dict.fromkeys(time for column in keyed.values() for time in column))
        index = {} if times[0] == "0" else {"time": times}
        return index | {key: list(map(column.get, times)) for key, column in keyed.items()}
    columns = {key: one for key, one in node.items() if _is_plain_list(one)}
    names = next((columns.pop(key) for key in _KEYS_OF_NAMES if key in columns), None)
    for child in node.values():
        if names and _is_rows(child) and {len(row) for row in child} == {len(names)}:
            columns |= zip(named(list(map(str, names)), len(names)), map(list, zip(*child, strict=True)), strict=True)
        elif columns and isinstance(child, list):  # as in {"times": [...], "series": [{"name": "A", "data": [...]}]}
            for one in (one for one in child if isinstance(one, dict)):
                labels, lists = (
                    [value for value in one.values() if isinstance(value, str)],
                    filter(_is_plain_list, one.values()),
                )
                columns |= zip(labels[:1], lists, strict=False)
    if "index" in columns and "time" not in columns and columns["index"][0] != 0:
        columns = {"time": columns.pop("index")} | columns
    return columns if len(set(map(len, columns.values()))) == 1 else {}


def _plain_fields(node: Fields, prefix: str = "") -> Fields:
    """The values that are not lists. Those of an inner object get names such as `value.amount`."""
    fields: Fields = {}
    for key, value in () if _is_column(node) else node.items():
        if isinstance(value, dict):
            fields |= _plain_fields(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            fields[prefix + key] = str(value) if isinstance(value, bool) else value
    return fields


def _is_plain_list(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not any(isinstance(one, dict | list) for one in node)


def _is_rows(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(map(_is_plain_list, node))


def _is_column(node: Any) -> bool:
    """Whether it is an object of plain values whose keys are times or row numbers, as pandas writes a column."""
    return isinstance(node, dict) and bool(_ROW_KEY.match(next(iter(node), ""))) and _is_plain_list(list(node.values()))
